# Closes a water valve when a floor is wet, and tells a person. The alarm is latched: it stays until the floor is dry and
# someone presses the reset button. Nothing here opens the valve again.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: leak-closes-valve}
spec:
  prefixes: {ex: "https://example.org/leak-closes-valve#"}
  context: |
    ex:kitchen ex:suppliedBy ex:valve .
    ex:laundry ex:suppliedBy ex:valve .
    ex:valve rdfs:label "main-valve" .   # the device's name in Zigbee2MQTT
  nodes:
    - name: gateway
      sensors:
        - {name: kitchen-leak, feature: "ex:kitchen", property: "ex:wet", type: boolean}
        - {name: laundry-leak, feature: "ex:laundry", property: "ex:wet", type: boolean}
        - {name: reset-button, feature: "ex:valve", property: "ex:resetPressed", type: boolean}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: leak}
spec:
  topology: leak-closes-valve
  # The template has the valve and not the room, so two wet rooms are one conclusion and one command.
  construct: |
    CONSTRUCT { ?valve a ex:MustClose } WHERE { ?room ex:suppliedBy ?valve ; ex:wet true }
  clearWhen: "?valve ex:resetPressed true"
  severity: critical
  message: "There is water on the {{ room | label }} floor. Check that {{ valve | label }} has closed."
  sinks:
    - mqtt:
        url: "mqtt://127.0.0.1:1883"
        topic: "zigbee2mqtt/{{ valve | label }}/set"
        payload: '{"state": "OFF"}'
        events: [raised]
        expiresAfter: 10m # A command that waited out a longer outage could close the valve after the repair.
    - ntfy: {url: "http://127.0.0.1:2586/house"}
---
tests:
  - name: the alarm stays until the floors are dry and the button is pressed
    readings:
      - {at: 0m, kitchen-leak: false, laundry-leak: false, reset-button: false}
      - {at: 5m, laundry-leak: true}
      - {at: 8m, kitchen-leak: true}
      - {at: 20m, reset-button: true} # too early: the floors are still wet
      - {at: 20m1s, reset-button: false}
      - {at: 40m, kitchen-leak: false, laundry-leak: false}
      - {at: 60m, reset-button: true}
    expect:
      - at: 5m
        raised: leak
        valve: "ex:valve"
        message: "There is water on the laundry floor. Check that main-valve has closed."
      - {at: 60m, cleared: leak, reason: recovered}
