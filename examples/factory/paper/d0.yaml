# Written by `cargo xtask generate` from tools/xtask/src/factory.rs. Do not edit.
# The EDR paper's topology d0: 42 nodes, sensors included.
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
    f:station111 a f:Location . f:machine111 f:locatedIn f:station111 . f:conveyor11 f:locatedIn f:station111 .
    f:machine112 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor11 ; f:locatedIn f:floor1 .
    f:station112 a f:Location . f:machine112 f:locatedIn f:station112 . f:conveyor11 f:locatedIn f:station112 .
    f:conveyor12 a f:Conveyor ; f:locatedIn f:floor1 . f:post1 f:supervises f:conveyor12 .
    f:machine121 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor12 ; f:locatedIn f:floor1 .
    f:station121 a f:Location . f:machine121 f:locatedIn f:station121 . f:conveyor12 f:locatedIn f:station121 .
    f:machine122 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor12 ; f:locatedIn f:floor1 .
    f:station122 a f:Location . f:machine122 f:locatedIn f:station122 . f:conveyor12 f:locatedIn f:station122 .
  nodes:
    - name: datacenter
      sensors:
        - {name: conveyor11-active, feature: "f:conveyor11", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor11-speed, feature: "f:conveyor11", property: "f:conveyorSpeed"}
        - {name: station111-presence, feature: "f:station111", property: "f:presence", type: boolean}
        - {name: station111-luminosity, feature: "f:station111", property: "f:luminosity"}
        - {name: station111-particles, feature: "f:station111", property: "f:particleLevel"}
        - {name: station111-temperature, feature: "f:station111", property: "f:temperature"}
        - {name: machine111-active, feature: "f:machine111", property: "f:machineActivity", type: boolean}
        - {name: machine111-speed, feature: "f:machine111", property: "f:machineSpeed"}
        - {name: machine111-quality, feature: "f:machine111", property: "f:productQuality"}
        - {name: station112-presence, feature: "f:station112", property: "f:presence", type: boolean}
        - {name: station112-luminosity, feature: "f:station112", property: "f:luminosity"}
        - {name: station112-particles, feature: "f:station112", property: "f:particleLevel"}
        - {name: station112-temperature, feature: "f:station112", property: "f:temperature"}
        - {name: machine112-active, feature: "f:machine112", property: "f:machineActivity", type: boolean}
        - {name: machine112-speed, feature: "f:machine112", property: "f:machineSpeed"}
        - {name: machine112-quality, feature: "f:machine112", property: "f:productQuality"}
        - {name: conveyor12-active, feature: "f:conveyor12", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor12-speed, feature: "f:conveyor12", property: "f:conveyorSpeed"}
        - {name: station121-presence, feature: "f:station121", property: "f:presence", type: boolean}
        - {name: station121-luminosity, feature: "f:station121", property: "f:luminosity"}
        - {name: station121-particles, feature: "f:station121", property: "f:particleLevel"}
        - {name: station121-temperature, feature: "f:station121", property: "f:temperature"}
        - {name: machine121-active, feature: "f:machine121", property: "f:machineActivity", type: boolean}
        - {name: machine121-speed, feature: "f:machine121", property: "f:machineSpeed"}
        - {name: machine121-quality, feature: "f:machine121", property: "f:productQuality"}
        - {name: station122-presence, feature: "f:station122", property: "f:presence", type: boolean}
        - {name: station122-luminosity, feature: "f:station122", property: "f:luminosity"}
        - {name: station122-particles, feature: "f:station122", property: "f:particleLevel"}
        - {name: station122-temperature, feature: "f:station122", property: "f:temperature"}
        - {name: machine122-active, feature: "f:machine122", property: "f:machineActivity", type: boolean}
        - {name: machine122-speed, feature: "f:machine122", property: "f:machineSpeed"}
        - {name: machine122-quality, feature: "f:machine122", property: "f:productQuality"}
    - name: floor1
      parent: datacenter
    - name: conveyor11
      parent: floor1
    - name: drive11
      parent: conveyor11
    - name: machine111
      parent: conveyor11
    - name: machine112
      parent: conveyor11
    - name: conveyor12
      parent: floor1
    - name: drive12
      parent: conveyor12
    - name: machine121
      parent: conveyor12
    - name: machine122
      parent: conveyor12
