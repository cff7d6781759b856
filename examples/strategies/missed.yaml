# One rule under two strategies. The labeller is wired to the hall's gateway but stands in the annex.
# The hall has both kinds of reading, so `lowest` runs the rule there, and never sees the annex's temperature.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: plant
spec:
  prefixes:
    f: "https://example.org/factory#"
  context: |
    f:filler f:in f:hall .
    f:labeller f:in f:annex .
  nodes:
    - name: site
    - name: hall
      parent: site
      sensors:
        - {name: hall-temperature, feature: "f:hall", property: "f:temperature"}
        - {name: filler-active, feature: "f:filler", property: "f:active", type: boolean}
        - {name: labeller-active, feature: "f:labeller", property: "f:active", type: boolean}
    - name: annex
      parent: site
      sensors:
        - {name: annex-temperature, feature: "f:annex", property: "f:temperature"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: by-complete
spec:
  topology: plant
  strategy: complete
  construct: |
    CONSTRUCT { ?machine a f:ColdChainBroken }
    WHERE { ?machine f:in ?room ; f:active true . ?room f:temperature ?t . FILTER(?t > 6) }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: by-lowest
spec:
  topology: plant
  strategy: lowest
  construct: |
    CONSTRUCT { ?machine a f:ColdChainBroken }
    WHERE { ?machine f:in ?room ; f:active true . ?room f:temperature ?t . FILTER(?t > 6) }
