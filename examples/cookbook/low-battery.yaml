# Asks once for each low battery. One rule serves every device, and the context gives some of them a limit of their own.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: low-battery}
spec:
  prefixes: {ex: "https://example.org/low-battery#"}
  context: |
    ex:lock rdfs:label "Front door lock" ; ex:replaceBelow 30 .
    ex:button rdfs:label "Bedside button" .
  nodes:
    - name: gateway
      sensors:
        - {name: lock-battery, feature: "ex:lock", property: "ex:battery", type: integer}
        - {name: button-battery, feature: "ex:button", property: "ex:battery", type: integer}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: battery-low}
spec:
  topology: low-battery
  # The level is in the message and not in the template, where each new level would be a new alarm.
  construct: |
    CONSTRUCT { ?device a ex:LowBattery }
    WHERE {
      ?device ex:battery ?percent
      OPTIONAL { ?device ex:replaceBelow ?limit }
      FILTER(?percent < COALESCE(?limit, 15))
    }
  # A weak battery recovers a little when it warms up. Only a new one reads this high.
  clearWhen: "?device ex:battery ?percent FILTER(?percent > 60)"
  severity: info
  message: "{{ device | label }}: the battery is at {{ percent }}%"
---
tests:
  - name: each device has its own limit
    readings: [{at: 0d, lock-battery: 25, button-battery: 25}, {at: 9d, button-battery: 14}]
    expect:
      - {at: 0d, raised: battery-low, device: "ex:lock", message: "Front door lock: the battery is at 25%"}
      - {at: 9d, raised: battery-low, device: "ex:button", percent: 14}
  - name: a level that wavers gives one alarm
    readings:
      - {at: 0d, button-battery: 14}
      - {at: 1d, button-battery: 19}
      - {at: 2d, button-battery: 11}
      - {at: 3d, button-battery: 100}
    expect: [{at: 0d, raised: battery-low}, {at: 3d, cleared: battery-low, reason: recovered}]
