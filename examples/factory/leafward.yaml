# A small dairy: a filling hall and a cold store under one site gateway.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: factory
spec:
  prefixes:
    f: "https://example.org/factory#"
  context: |
    f:hall a f:Room .
    f:coldStore a f:Room ; rdfs:label "cold store" .
    f:filler a f:Machine ; f:in f:hall .
    f:capper a f:Machine ; f:in f:hall .
  nodes:
    - name: cloud
    - name: site
      parent: cloud
    - name: hall
      parent: site
      sensors:
        - {name: hall-temperature, feature: "f:hall", property: "f:temperature"}
    - name: filler
      parent: hall
      sensors:
        - {name: filler-active, feature: "f:filler", property: "f:active", type: boolean}
        - {name: filler-vibration, feature: "f:filler", property: "f:vibration"}
    - name: capper
      parent: hall
      sensors:
        - {name: capper-active, feature: "f:capper", property: "f:active", type: boolean}
        - {name: capper-vibration, feature: "f:capper", property: "f:vibration"}
    - name: cold-store
      parent: site
      sensors:
        - {name: store-temperature, feature: "f:coldStore", property: "f:temperature"}
        - {name: store-door, feature: "f:coldStore", property: "f:doorOpen", type: boolean}
---
# Both inputs of this rule come from one machine, so the rule runs on each machine's own gateway.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: shaking
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?machine a f:Shaking }
    WHERE { ?machine f:active true ; f:vibration ?mmPerSecond . FILTER(?mmPerSecond > 7) }
  # Between the two thresholds the alarm stays as it is, so it does not flap.
  clearWhen: "{ ?machine f:vibration ?mmPerSecond FILTER(?mmPerSecond < 6) } UNION { ?machine f:active false }"
  severity: warning
  message: "The {{ machine | label }} shakes at {{ mmPerSecond }} mm/s"
---
# The machine and the room have different gateways, so this rule runs on `hall`, which sees both.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: cold-chain
spec:
  topology: factory
  construct: |
    CONSTRUCT { ?machine a f:ColdChainBroken }
    WHERE { ?machine f:in ?room ; f:active true . ?room f:temperature ?t . FILTER(?t > 6) }
  severity: warning
  message: "The {{ machine | label }} is running at {{ t }} °C"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: door-left-open
spec:
  topology: factory
  for: 3m
  construct: |
    CONSTRUCT { ?room a f:LeftOpen } WHERE { ?room f:doorOpen true }
  severity: info
  message: "Close the door of the {{ room | label }}"
---
# This rule reads the conclusions of cold-chain and the cold store's temperature, so it runs on `site`.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: nowhere-cold
spec:
  topology: factory
  construct: |
    CONSTRUCT { f:site a f:MustStopProduction }
    WHERE {
      ?machine a f:ColdChainBroken .
      f:coldStore f:temperature ?t . FILTER(?t > 5)
    }
  severity: critical
  message: "Stop production: even the cold store is at {{ t }} °C"
