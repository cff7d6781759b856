# Written by `cargo xtask generate` from tools/xtask/src/factory.rs. Do not edit.
# The EDR paper's topology s0: 31 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: factory
spec:
  prefixes:
    f: "https://example.org/factory#"
  context: |
    f:floor1 a f:Location . f:post1 a f:SupervisorPost .
    f:conveyor11 a f:Conveyor ; f:locatedIn f:floor1 . f:post1 f:supervises f:conveyor11 .
    f:machine111 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor11 ; f:locatedIn f:floor1 .
    f:machine112 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor11 ; f:locatedIn f:floor1 .
    f:conveyor12 a f:Conveyor ; f:locatedIn f:floor1 . f:post1 f:supervises f:conveyor12 .
    f:machine121 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor12 ; f:locatedIn f:floor1 .
    f:machine122 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor12 ; f:locatedIn f:floor1 .
  nodes:
    - name: datacenter
    - name: floor1
      parent: datacenter
      sensors:
        - {name: floor1-presence, feature: "f:floor1", property: "f:presence", type: boolean}
        - {name: floor1-luminosity, feature: "f:floor1", property: "f:luminosity"}
        - {name: floor1-particles, feature: "f:floor1", property: "f:particleLevel"}
        - {name: floor1-temperature, feature: "f:floor1", property: "f:temperature"}
        - {name: post1-supervisor, feature: "f:post1", property: "f:supervisorPresence", type: boolean}
    - name: conveyor11
      parent: floor1
      sensors:
        - {name: conveyor11-active, feature: "f:conveyor11", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor11-speed, feature: "f:conveyor11", property: "f:conveyorSpeed"}
        - {name: conveyor11-wearable, feature: "f:conveyor11", property: "f:wearableNearby", type: boolean}
    - name: machine111
      parent: conveyor11
      sensors:
        - {name: machine111-active, feature: "f:machine111", property: "f:machineActivity", type: boolean}
        - {name: machine111-speed, feature: "f:machine111", property: "f:machineSpeed"}
        - {name: machine111-quality, feature: "f:machine111", property: "f:productQuality"}
    - name: machine112
      parent: conveyor11
      sensors:
        - {name: machine112-active, feature: "f:machine112", property: "f:machineActivity", type: boolean}
        - {name: machine112-speed, feature: "f:machine112", property: "f:machineSpeed"}
        - {name: machine112-quality, feature: "f:machine112", property: "f:productQuality"}
    - name: conveyor12
      parent: floor1
      sensors:
        - {name: conveyor12-active, feature: "f:conveyor12", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor12-speed, feature: "f:conveyor12", property: "f:conveyorSpeed"}
        - {name: conveyor12-wearable, feature: "f:conveyor12", property: "f:wearableNearby", type: boolean}
    - name: machine121
      parent: conveyor12
      sensors:
        - {name: machine121-active, feature: "f:machine121", property: "f:machineActivity", type: boolean}
        - {name: machine121-speed, feature: "f:machine121", property: "f:machineSpeed"}
        - {name: machine121-quality, feature: "f:machine121", property: "f:productQuality"}
    - name: machine122
      parent: conveyor12
      sensors:
        - {name: machine122-active, feature: "f:machine122", property: "f:machineActivity", type: boolean}
        - {name: machine122-speed, feature: "f:machine122", property: "f:machineSpeed"}
        - {name: machine122-quality, feature: "f:machine122", property: "f:productQuality"}
