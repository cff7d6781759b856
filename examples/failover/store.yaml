# A cold store whose rules outlive the hall's gateway. See docs/concepts/failover.md.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: store}
spec:
  failover: {after: 10s}
  prefixes: {f: "https://example.org/store#"}
  nodes:
    - name: site
    - name: hall
      parent: site
      sensors:
        - {name: door, feature: "f:door", property: "f:open", type: boolean}
    - name: left
      parent: hall
      sensors:
        - {name: left-temperature, feature: "f:left", property: "f:temperature"}
    - name: right
      parent: hall
      sensors:
        - {name: right-temperature, feature: "f:right", property: "f:temperature"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: both-warm}
spec:
  topology: store
  onMissing: hold
  construct: |
    CONSTRUCT { f:hall a f:CoolingFailed }
    WHERE { f:left f:temperature ?left . f:right f:temperature ?right FILTER(?left > -15 && ?right > -15) }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: door-open}
spec:
  topology: store
  construct: CONSTRUCT { f:door a f:Open } WHERE { f:door f:open true }
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: draught}
spec:
  topology: store
  onMissing: hold
  construct: |
    CONSTRUCT { f:left a f:InDraught } WHERE { f:door f:open true . f:left f:temperature ?t FILTER(?t > -15) }
