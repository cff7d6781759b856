# R1 to R7 of the EDR paper's Table 3. They fit each of the topologies in this folder.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r1-low-machine-visibility
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?machine a f:LowMachineVisibility }
    WHERE {
      ?location a f:Location ; f:presence true ; f:luminosity ?lux .
      ?machine a f:Machine ; f:machineActivity true ; f:locatedIn ?location .
      FILTER(?lux < 300)
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r2-low-conveyor-visibility
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?conveyor a f:LowConveyorVisibility }
    WHERE {
      ?location a f:Location ; f:presence true ; f:luminosity ?lux .
      ?conveyor a f:Conveyor ; f:conveyorActivity true ; f:locatedIn ?location .
      FILTER(?lux < 300)
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r3-no-supervision
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?conveyor a f:NoSupervision }
    WHERE {
      ?location a f:Location ; f:presence false .
      ?conveyor a f:Conveyor ; f:conveyorActivity true ; f:locatedIn ?location .
      ?post a f:SupervisorPost ; f:supervises ?conveyor .
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r4-fire-hazard
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?machine a f:FireHazard }
    WHERE {
      ?location a f:Location ; f:particleLevel ?percent .
      ?machine a f:SparkMachine ; f:machineActivity true ; f:locatedIn ?location .
      FILTER(?percent > 25)
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r5-cold-chain-broken
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?machine a f:ColdChainBroken }
    WHERE {
      ?location a f:Location ; f:temperature ?celsius .
      ?machine a f:TemperatureSensitiveMachine ; f:machineActivity true ; f:locatedIn ?location .
      FILTER(?celsius > 6)
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r6-conveyor-too-fast
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?conveyor a f:ConveyorTooFast }
    WHERE {
      ?conveyor a f:Conveyor ; f:conveyorSpeed ?conveyorSpeed .
      ?machine a f:Machine ; f:onConveyor ?conveyor ; f:machineSpeed ?machineSpeed .
      FILTER(?conveyorSpeed > ?machineSpeed)
    }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: r7-low-quality-product
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?machine a f:LowQualityProduct }
    WHERE {
      ?machine a f:Machine ; f:productQuality ?quality .
      FILTER(?quality < 98.5)
    }
