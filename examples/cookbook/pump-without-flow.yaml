# Reports a pump that is switched on but moves no water, except while the mains are down: that has one alarm of its own.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: pump-without-flow}
spec:
  prefixes: {ex: "https://example.org/pump-without-flow#"}
  context: |
    ex:pump1 rdfs:label "Pump 1" ; ex:fedBy ex:panelA .
    ex:pump2 rdfs:label "Pump 2" ; ex:fedBy ex:panelA .
    ex:panelA rdfs:label "Panel A" .
  nodes:
    - name: gateway
      sensors:
        - {name: panel-voltage, feature: "ex:panelA", property: "ex:volts"}
        - {name: pump1-command, feature: "ex:pump1", property: "ex:switchedOn", type: boolean}
        - {name: pump1-flow, feature: "ex:pump1", property: "ex:flow"}
        - {name: pump2-command, feature: "ex:pump2", property: "ex:switchedOn", type: boolean}
        - {name: pump2-flow, feature: "ex:pump2", property: "ex:flow"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: power-lost}
spec:
  topology: pump-without-flow
  construct: |
    CONSTRUCT { ?panel a ex:WithoutPower } WHERE { ?panel ex:volts ?volts FILTER(?volts < 200) }
  severity: critical
  message: "{{ panel | label }} has lost power"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: no-flow}
spec:
  topology: pump-without-flow
  construct: |
    CONSTRUCT { ?pump a ex:NotPumping }
    WHERE {
      ?pump ex:switchedOn true ; ex:flow ?flow ; ex:fedBy ?panel
      FILTER(?flow < 5)
      FILTER NOT EXISTS { ?panel a ex:WithoutPower }
    }
  for: 30s # the time that a pump needs to run up
  # Without this, a power cut would clear the alarm of a pump that had already failed.
  clearWhen: "{ ?pump ex:flow ?flow FILTER(?flow >= 5) } UNION { ?pump ex:switchedOn false }"
  severity: warning
  message: "{{ pump | label }} is switched on, but moves only {{ flow }} l/min"
---
tests:
  - name: only the pump that does not run up is reported
    readings:
      - {at: 0s, panel-voltage: 230, pump1-command: true, pump1-flow: 0, pump2-command: true, pump2-flow: 0}
      - {at: 20s, pump1-flow: 80, pump2-flow: 1.5}
      - {at: 5m, pump2-command: false}
    expect:
      - {at: 30s, raised: no-flow, pump: "ex:pump2", message: "Pump 2 is switched on, but moves only 1.5 l/min"}
      - {at: 5m, cleared: no-flow, pump: "ex:pump2"}
  - name: a power cut is one alarm, and not three
    readings:
      - {at: 0m, panel-voltage: 230, pump1-command: true, pump1-flow: 80, pump2-command: true, pump2-flow: 80}
      - {at: 1m, panel-voltage: 0, pump1-flow: 0, pump2-flow: 0}
      - {at: 10m, panel-voltage: 230}
      - {at: 10m20s, pump1-flow: 80, pump2-flow: 80}
    until: 20m
    expect: [{at: 1m, raised: power-lost, message: "Panel A has lost power"}, {at: 10m, cleared: power-lost}]
  - name: a power cut does not clear a pump's own alarm
    readings: [{at: 0m, panel-voltage: 230, pump1-command: true, pump1-flow: 0}, {at: 1m, panel-voltage: 0}]
    until: 20m
    expect: [{at: 30s, raised: no-flow, pump: "ex:pump1"}, {at: 1m, raised: power-lost}]
