# Written by `cargo xtask generate` from tools/xtask/src/factory.rs. Do not edit.
# All of the EDR paper's topologies, each under its own name, for a sweep over them.
---
# The EDR paper's topology s0: 31 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: s0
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
---
# The EDR paper's topology s1: 61 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: s1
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
    f:floor2 a f:Location . f:post2 a f:SupervisorPost .
    f:conveyor21 a f:Conveyor ; f:locatedIn f:floor2 . f:post2 f:supervises f:conveyor21 .
    f:machine211 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor21 ; f:locatedIn f:floor2 .
    f:machine212 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor21 ; f:locatedIn f:floor2 .
    f:conveyor22 a f:Conveyor ; f:locatedIn f:floor2 . f:post2 f:supervises f:conveyor22 .
    f:machine221 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor22 ; f:locatedIn f:floor2 .
    f:machine222 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor22 ; f:locatedIn f:floor2 .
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
    - name: floor2
      parent: datacenter
      sensors:
        - {name: floor2-presence, feature: "f:floor2", property: "f:presence", type: boolean}
        - {name: floor2-luminosity, feature: "f:floor2", property: "f:luminosity"}
        - {name: floor2-particles, feature: "f:floor2", property: "f:particleLevel"}
        - {name: floor2-temperature, feature: "f:floor2", property: "f:temperature"}
        - {name: post2-supervisor, feature: "f:post2", property: "f:supervisorPresence", type: boolean}
    - name: conveyor21
      parent: floor2
      sensors:
        - {name: conveyor21-active, feature: "f:conveyor21", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor21-speed, feature: "f:conveyor21", property: "f:conveyorSpeed"}
        - {name: conveyor21-wearable, feature: "f:conveyor21", property: "f:wearableNearby", type: boolean}
    - name: machine211
      parent: conveyor21
      sensors:
        - {name: machine211-active, feature: "f:machine211", property: "f:machineActivity", type: boolean}
        - {name: machine211-speed, feature: "f:machine211", property: "f:machineSpeed"}
        - {name: machine211-quality, feature: "f:machine211", property: "f:productQuality"}
    - name: machine212
      parent: conveyor21
      sensors:
        - {name: machine212-active, feature: "f:machine212", property: "f:machineActivity", type: boolean}
        - {name: machine212-speed, feature: "f:machine212", property: "f:machineSpeed"}
        - {name: machine212-quality, feature: "f:machine212", property: "f:productQuality"}
    - name: conveyor22
      parent: floor2
      sensors:
        - {name: conveyor22-active, feature: "f:conveyor22", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor22-speed, feature: "f:conveyor22", property: "f:conveyorSpeed"}
        - {name: conveyor22-wearable, feature: "f:conveyor22", property: "f:wearableNearby", type: boolean}
    - name: machine221
      parent: conveyor22
      sensors:
        - {name: machine221-active, feature: "f:machine221", property: "f:machineActivity", type: boolean}
        - {name: machine221-speed, feature: "f:machine221", property: "f:machineSpeed"}
        - {name: machine221-quality, feature: "f:machine221", property: "f:productQuality"}
    - name: machine222
      parent: conveyor22
      sensors:
        - {name: machine222-active, feature: "f:machine222", property: "f:machineActivity", type: boolean}
        - {name: machine222-speed, feature: "f:machine222", property: "f:machineSpeed"}
        - {name: machine222-quality, feature: "f:machine222", property: "f:productQuality"}
---
# The EDR paper's topology s2: 91 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: s2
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
    f:floor2 a f:Location . f:post2 a f:SupervisorPost .
    f:conveyor21 a f:Conveyor ; f:locatedIn f:floor2 . f:post2 f:supervises f:conveyor21 .
    f:machine211 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor21 ; f:locatedIn f:floor2 .
    f:machine212 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor21 ; f:locatedIn f:floor2 .
    f:conveyor22 a f:Conveyor ; f:locatedIn f:floor2 . f:post2 f:supervises f:conveyor22 .
    f:machine221 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor22 ; f:locatedIn f:floor2 .
    f:machine222 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor22 ; f:locatedIn f:floor2 .
    f:floor3 a f:Location . f:post3 a f:SupervisorPost .
    f:conveyor31 a f:Conveyor ; f:locatedIn f:floor3 . f:post3 f:supervises f:conveyor31 .
    f:machine311 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor31 ; f:locatedIn f:floor3 .
    f:machine312 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor31 ; f:locatedIn f:floor3 .
    f:conveyor32 a f:Conveyor ; f:locatedIn f:floor3 . f:post3 f:supervises f:conveyor32 .
    f:machine321 a f:Machine, f:SparkMachine ; f:onConveyor f:conveyor32 ; f:locatedIn f:floor3 .
    f:machine322 a f:Machine, f:TemperatureSensitiveMachine ; f:onConveyor f:conveyor32 ; f:locatedIn f:floor3 .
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
    - name: floor2
      parent: datacenter
      sensors:
        - {name: floor2-presence, feature: "f:floor2", property: "f:presence", type: boolean}
        - {name: floor2-luminosity, feature: "f:floor2", property: "f:luminosity"}
        - {name: floor2-particles, feature: "f:floor2", property: "f:particleLevel"}
        - {name: floor2-temperature, feature: "f:floor2", property: "f:temperature"}
        - {name: post2-supervisor, feature: "f:post2", property: "f:supervisorPresence", type: boolean}
    - name: conveyor21
      parent: floor2
      sensors:
        - {name: conveyor21-active, feature: "f:conveyor21", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor21-speed, feature: "f:conveyor21", property: "f:conveyorSpeed"}
        - {name: conveyor21-wearable, feature: "f:conveyor21", property: "f:wearableNearby", type: boolean}
    - name: machine211
      parent: conveyor21
      sensors:
        - {name: machine211-active, feature: "f:machine211", property: "f:machineActivity", type: boolean}
        - {name: machine211-speed, feature: "f:machine211", property: "f:machineSpeed"}
        - {name: machine211-quality, feature: "f:machine211", property: "f:productQuality"}
    - name: machine212
      parent: conveyor21
      sensors:
        - {name: machine212-active, feature: "f:machine212", property: "f:machineActivity", type: boolean}
        - {name: machine212-speed, feature: "f:machine212", property: "f:machineSpeed"}
        - {name: machine212-quality, feature: "f:machine212", property: "f:productQuality"}
    - name: conveyor22
      parent: floor2
      sensors:
        - {name: conveyor22-active, feature: "f:conveyor22", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor22-speed, feature: "f:conveyor22", property: "f:conveyorSpeed"}
        - {name: conveyor22-wearable, feature: "f:conveyor22", property: "f:wearableNearby", type: boolean}
    - name: machine221
      parent: conveyor22
      sensors:
        - {name: machine221-active, feature: "f:machine221", property: "f:machineActivity", type: boolean}
        - {name: machine221-speed, feature: "f:machine221", property: "f:machineSpeed"}
        - {name: machine221-quality, feature: "f:machine221", property: "f:productQuality"}
    - name: machine222
      parent: conveyor22
      sensors:
        - {name: machine222-active, feature: "f:machine222", property: "f:machineActivity", type: boolean}
        - {name: machine222-speed, feature: "f:machine222", property: "f:machineSpeed"}
        - {name: machine222-quality, feature: "f:machine222", property: "f:productQuality"}
    - name: floor3
      parent: datacenter
      sensors:
        - {name: floor3-presence, feature: "f:floor3", property: "f:presence", type: boolean}
        - {name: floor3-luminosity, feature: "f:floor3", property: "f:luminosity"}
        - {name: floor3-particles, feature: "f:floor3", property: "f:particleLevel"}
        - {name: floor3-temperature, feature: "f:floor3", property: "f:temperature"}
        - {name: post3-supervisor, feature: "f:post3", property: "f:supervisorPresence", type: boolean}
    - name: conveyor31
      parent: floor3
      sensors:
        - {name: conveyor31-active, feature: "f:conveyor31", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor31-speed, feature: "f:conveyor31", property: "f:conveyorSpeed"}
        - {name: conveyor31-wearable, feature: "f:conveyor31", property: "f:wearableNearby", type: boolean}
    - name: machine311
      parent: conveyor31
      sensors:
        - {name: machine311-active, feature: "f:machine311", property: "f:machineActivity", type: boolean}
        - {name: machine311-speed, feature: "f:machine311", property: "f:machineSpeed"}
        - {name: machine311-quality, feature: "f:machine311", property: "f:productQuality"}
    - name: machine312
      parent: conveyor31
      sensors:
        - {name: machine312-active, feature: "f:machine312", property: "f:machineActivity", type: boolean}
        - {name: machine312-speed, feature: "f:machine312", property: "f:machineSpeed"}
        - {name: machine312-quality, feature: "f:machine312", property: "f:productQuality"}
    - name: conveyor32
      parent: floor3
      sensors:
        - {name: conveyor32-active, feature: "f:conveyor32", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor32-speed, feature: "f:conveyor32", property: "f:conveyorSpeed"}
        - {name: conveyor32-wearable, feature: "f:conveyor32", property: "f:wearableNearby", type: boolean}
    - name: machine321
      parent: conveyor32
      sensors:
        - {name: machine321-active, feature: "f:machine321", property: "f:machineActivity", type: boolean}
        - {name: machine321-speed, feature: "f:machine321", property: "f:machineSpeed"}
        - {name: machine321-quality, feature: "f:machine321", property: "f:productQuality"}
    - name: machine322
      parent: conveyor32
      sensors:
        - {name: machine322-active, feature: "f:machine322", property: "f:machineActivity", type: boolean}
        - {name: machine322-speed, feature: "f:machine322", property: "f:machineSpeed"}
        - {name: machine322-quality, feature: "f:machine322", property: "f:productQuality"}
---
# The EDR paper's topology d0: 42 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: d0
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
---
# The EDR paper's topology d1: 42 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: d1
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
        - {name: conveyor11-speed, feature: "f:conveyor11", property: "f:conveyorSpeed"}
        - {name: station111-presence, feature: "f:station111", property: "f:presence", type: boolean}
        - {name: machine111-speed, feature: "f:machine111", property: "f:machineSpeed"}
        - {name: machine111-quality, feature: "f:machine111", property: "f:productQuality"}
        - {name: station112-presence, feature: "f:station112", property: "f:presence", type: boolean}
        - {name: machine112-speed, feature: "f:machine112", property: "f:machineSpeed"}
        - {name: machine112-quality, feature: "f:machine112", property: "f:productQuality"}
        - {name: conveyor12-speed, feature: "f:conveyor12", property: "f:conveyorSpeed"}
        - {name: station121-presence, feature: "f:station121", property: "f:presence", type: boolean}
        - {name: machine121-speed, feature: "f:machine121", property: "f:machineSpeed"}
        - {name: machine121-quality, feature: "f:machine121", property: "f:productQuality"}
        - {name: station122-presence, feature: "f:station122", property: "f:presence", type: boolean}
        - {name: machine122-speed, feature: "f:machine122", property: "f:machineSpeed"}
        - {name: machine122-quality, feature: "f:machine122", property: "f:productQuality"}
    - name: floor1
      parent: datacenter
      sensors:
        - {name: conveyor11-active, feature: "f:conveyor11", property: "f:conveyorActivity", type: boolean}
        - {name: station111-luminosity, feature: "f:station111", property: "f:luminosity"}
        - {name: station111-particles, feature: "f:station111", property: "f:particleLevel"}
        - {name: station111-temperature, feature: "f:station111", property: "f:temperature"}
        - {name: machine111-active, feature: "f:machine111", property: "f:machineActivity", type: boolean}
        - {name: station112-luminosity, feature: "f:station112", property: "f:luminosity"}
        - {name: station112-particles, feature: "f:station112", property: "f:particleLevel"}
        - {name: station112-temperature, feature: "f:station112", property: "f:temperature"}
        - {name: machine112-active, feature: "f:machine112", property: "f:machineActivity", type: boolean}
        - {name: conveyor12-active, feature: "f:conveyor12", property: "f:conveyorActivity", type: boolean}
        - {name: station121-luminosity, feature: "f:station121", property: "f:luminosity"}
        - {name: station121-particles, feature: "f:station121", property: "f:particleLevel"}
        - {name: station121-temperature, feature: "f:station121", property: "f:temperature"}
        - {name: machine121-active, feature: "f:machine121", property: "f:machineActivity", type: boolean}
        - {name: station122-luminosity, feature: "f:station122", property: "f:luminosity"}
        - {name: station122-particles, feature: "f:station122", property: "f:particleLevel"}
        - {name: station122-temperature, feature: "f:station122", property: "f:temperature"}
        - {name: machine122-active, feature: "f:machine122", property: "f:machineActivity", type: boolean}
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
---
# The EDR paper's topology d2: 42 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: d2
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
        - {name: conveyor11-speed, feature: "f:conveyor11", property: "f:conveyorSpeed"}
        - {name: machine111-speed, feature: "f:machine111", property: "f:machineSpeed"}
        - {name: machine111-quality, feature: "f:machine111", property: "f:productQuality"}
        - {name: machine112-speed, feature: "f:machine112", property: "f:machineSpeed"}
        - {name: machine112-quality, feature: "f:machine112", property: "f:productQuality"}
        - {name: conveyor12-speed, feature: "f:conveyor12", property: "f:conveyorSpeed"}
        - {name: machine121-speed, feature: "f:machine121", property: "f:machineSpeed"}
        - {name: machine121-quality, feature: "f:machine121", property: "f:productQuality"}
        - {name: machine122-speed, feature: "f:machine122", property: "f:machineSpeed"}
        - {name: machine122-quality, feature: "f:machine122", property: "f:productQuality"}
    - name: floor1
      parent: datacenter
      sensors:
        - {name: conveyor11-active, feature: "f:conveyor11", property: "f:conveyorActivity", type: boolean}
        - {name: station111-presence, feature: "f:station111", property: "f:presence", type: boolean}
        - {name: station111-luminosity, feature: "f:station111", property: "f:luminosity"}
        - {name: station111-particles, feature: "f:station111", property: "f:particleLevel"}
        - {name: station111-temperature, feature: "f:station111", property: "f:temperature"}
        - {name: machine111-active, feature: "f:machine111", property: "f:machineActivity", type: boolean}
        - {name: station112-presence, feature: "f:station112", property: "f:presence", type: boolean}
        - {name: station112-luminosity, feature: "f:station112", property: "f:luminosity"}
        - {name: station112-particles, feature: "f:station112", property: "f:particleLevel"}
        - {name: station112-temperature, feature: "f:station112", property: "f:temperature"}
        - {name: machine112-active, feature: "f:machine112", property: "f:machineActivity", type: boolean}
        - {name: conveyor12-active, feature: "f:conveyor12", property: "f:conveyorActivity", type: boolean}
        - {name: station121-presence, feature: "f:station121", property: "f:presence", type: boolean}
        - {name: station121-luminosity, feature: "f:station121", property: "f:luminosity"}
        - {name: station121-particles, feature: "f:station121", property: "f:particleLevel"}
        - {name: station121-temperature, feature: "f:station121", property: "f:temperature"}
        - {name: machine121-active, feature: "f:machine121", property: "f:machineActivity", type: boolean}
        - {name: station122-presence, feature: "f:station122", property: "f:presence", type: boolean}
        - {name: station122-luminosity, feature: "f:station122", property: "f:luminosity"}
        - {name: station122-particles, feature: "f:station122", property: "f:particleLevel"}
        - {name: station122-temperature, feature: "f:station122", property: "f:temperature"}
        - {name: machine122-active, feature: "f:machine122", property: "f:machineActivity", type: boolean}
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
---
# The EDR paper's topology d3: 42 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: d3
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
    - name: floor1
      parent: datacenter
      sensors:
        - {name: conveyor11-active, feature: "f:conveyor11", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor11-speed, feature: "f:conveyor11", property: "f:conveyorSpeed"}
        - {name: station111-presence, feature: "f:station111", property: "f:presence", type: boolean}
        - {name: station111-luminosity, feature: "f:station111", property: "f:luminosity"}
        - {name: station112-presence, feature: "f:station112", property: "f:presence", type: boolean}
        - {name: station112-luminosity, feature: "f:station112", property: "f:luminosity"}
        - {name: conveyor12-active, feature: "f:conveyor12", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor12-speed, feature: "f:conveyor12", property: "f:conveyorSpeed"}
        - {name: station121-presence, feature: "f:station121", property: "f:presence", type: boolean}
        - {name: station121-luminosity, feature: "f:station121", property: "f:luminosity"}
        - {name: station122-presence, feature: "f:station122", property: "f:presence", type: boolean}
        - {name: station122-luminosity, feature: "f:station122", property: "f:luminosity"}
    - name: conveyor11
      parent: floor1
    - name: drive11
      parent: conveyor11
    - name: machine111
      parent: conveyor11
      sensors:
        - {name: station111-particles, feature: "f:station111", property: "f:particleLevel"}
        - {name: station111-temperature, feature: "f:station111", property: "f:temperature"}
        - {name: machine111-active, feature: "f:machine111", property: "f:machineActivity", type: boolean}
        - {name: machine111-speed, feature: "f:machine111", property: "f:machineSpeed"}
        - {name: machine111-quality, feature: "f:machine111", property: "f:productQuality"}
    - name: machine112
      parent: conveyor11
      sensors:
        - {name: station112-particles, feature: "f:station112", property: "f:particleLevel"}
        - {name: station112-temperature, feature: "f:station112", property: "f:temperature"}
        - {name: machine112-active, feature: "f:machine112", property: "f:machineActivity", type: boolean}
        - {name: machine112-speed, feature: "f:machine112", property: "f:machineSpeed"}
        - {name: machine112-quality, feature: "f:machine112", property: "f:productQuality"}
    - name: conveyor12
      parent: floor1
    - name: drive12
      parent: conveyor12
    - name: machine121
      parent: conveyor12
      sensors:
        - {name: station121-particles, feature: "f:station121", property: "f:particleLevel"}
        - {name: station121-temperature, feature: "f:station121", property: "f:temperature"}
        - {name: machine121-active, feature: "f:machine121", property: "f:machineActivity", type: boolean}
        - {name: machine121-speed, feature: "f:machine121", property: "f:machineSpeed"}
        - {name: machine121-quality, feature: "f:machine121", property: "f:productQuality"}
    - name: machine122
      parent: conveyor12
      sensors:
        - {name: station122-particles, feature: "f:station122", property: "f:particleLevel"}
        - {name: station122-temperature, feature: "f:station122", property: "f:temperature"}
        - {name: machine122-active, feature: "f:machine122", property: "f:machineActivity", type: boolean}
        - {name: machine122-speed, feature: "f:machine122", property: "f:machineSpeed"}
        - {name: machine122-quality, feature: "f:machine122", property: "f:productQuality"}
---
# The EDR paper's topology d4: 42 nodes, sensors included.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: d4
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
    - name: floor1
      parent: datacenter
    - name: conveyor11
      parent: floor1
    - name: drive11
      parent: conveyor11
      sensors:
        - {name: conveyor11-active, feature: "f:conveyor11", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor11-speed, feature: "f:conveyor11", property: "f:conveyorSpeed"}
    - name: machine111
      parent: conveyor11
      sensors:
        - {name: station111-presence, feature: "f:station111", property: "f:presence", type: boolean}
        - {name: station111-luminosity, feature: "f:station111", property: "f:luminosity"}
        - {name: station111-particles, feature: "f:station111", property: "f:particleLevel"}
        - {name: station111-temperature, feature: "f:station111", property: "f:temperature"}
        - {name: machine111-active, feature: "f:machine111", property: "f:machineActivity", type: boolean}
        - {name: machine111-speed, feature: "f:machine111", property: "f:machineSpeed"}
        - {name: machine111-quality, feature: "f:machine111", property: "f:productQuality"}
    - name: machine112
      parent: conveyor11
      sensors:
        - {name: station112-presence, feature: "f:station112", property: "f:presence", type: boolean}
        - {name: station112-luminosity, feature: "f:station112", property: "f:luminosity"}
        - {name: station112-particles, feature: "f:station112", property: "f:particleLevel"}
        - {name: station112-temperature, feature: "f:station112", property: "f:temperature"}
        - {name: machine112-active, feature: "f:machine112", property: "f:machineActivity", type: boolean}
        - {name: machine112-speed, feature: "f:machine112", property: "f:machineSpeed"}
        - {name: machine112-quality, feature: "f:machine112", property: "f:productQuality"}
    - name: conveyor12
      parent: floor1
    - name: drive12
      parent: conveyor12
      sensors:
        - {name: conveyor12-active, feature: "f:conveyor12", property: "f:conveyorActivity", type: boolean}
        - {name: conveyor12-speed, feature: "f:conveyor12", property: "f:conveyorSpeed"}
    - name: machine121
      parent: conveyor12
      sensors:
        - {name: station121-presence, feature: "f:station121", property: "f:presence", type: boolean}
        - {name: station121-luminosity, feature: "f:station121", property: "f:luminosity"}
        - {name: station121-particles, feature: "f:station121", property: "f:particleLevel"}
        - {name: station121-temperature, feature: "f:station121", property: "f:temperature"}
        - {name: machine121-active, feature: "f:machine121", property: "f:machineActivity", type: boolean}
        - {name: machine121-speed, feature: "f:machine121", property: "f:machineSpeed"}
        - {name: machine121-quality, feature: "f:machine121", property: "f:productQuality"}
    - name: machine122
      parent: conveyor12
      sensors:
        - {name: station122-presence, feature: "f:station122", property: "f:presence", type: boolean}
        - {name: station122-luminosity, feature: "f:station122", property: "f:luminosity"}
        - {name: station122-particles, feature: "f:station122", property: "f:particleLevel"}
        - {name: station122-temperature, feature: "f:station122", property: "f:temperature"}
        - {name: machine122-active, feature: "f:machine122", property: "f:machineActivity", type: boolean}
        - {name: machine122-speed, feature: "f:machine122", property: "f:machineSpeed"}
        - {name: machine122-quality, feature: "f:machine122", property: "f:productQuality"}
