# Switches a heater on below 19.5 °C and off above 20.5 °C. Between the two it stays as it is, so it does not chatter.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: thermostat}
spec:
  prefixes: {ex: "https://example.org/thermostat#"}
  context: |
    ex:study rdfs:label "Study" ; ex:setpoint 20 ; ex:heater ex:studyHeater .
  nodes:
    - name: gateway
      sensors:
        - {name: study-temperature, feature: "ex:study", property: "ex:temperature", maxAge: 30m}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: needs-heat}
spec:
  topology: thermostat
  construct: |
    CONSTRUCT { ?heater ex:heats ?room }
    WHERE { ?room ex:heater ?heater ; ex:setpoint ?setpoint ; ex:temperature ?t FILTER(?t < ?setpoint - 0.5) }
  # Only the template's variables are shared with the rule, so this pattern finds the setpoint and the temperature again.
  clearWhen: "?room ex:setpoint ?setpoint ; ex:temperature ?t FILTER(?t > ?setpoint + 0.5)"
  # With `clearWhen` the default is `hold`, which would leave the heater on when the thermometer dies.
  onMissing: clear
  severity: info
  message: "{{ room | label }} is at {{ t }} °C, so the heater is on"
  sinks:
    - mqtt:
        url: "mqtt://127.0.0.1:1883"
        topic: "zigbee2mqtt/{{ heater | label }}/set"
        payload: '{"state": "{{ "ON" if event == "raised" else "OFF" }}"}'
---
tests:
  - name: the heater switches only outside the band
    readings:
      - {at: 0m, study-temperature: 19.6}
      - {at: 10m, study-temperature: 19.4}
      - {at: 20m, study-temperature: 19.6}
      - {at: 30m, study-temperature: 20.5}
      - {at: 40m, study-temperature: 20.6}
      - {at: 50m, study-temperature: 19.5}
    expect:
      - {at: 10m, raised: needs-heat, heater: "ex:studyHeater", message: "Study is at 19.4 °C, so the heater is on"}
      - {at: 40m, cleared: needs-heat, reason: recovered}
  - name: a dead thermometer switches the heater off
    readings: [{at: 0m, study-temperature: 18}, {at: 10m, study-temperature: 20}]
    until: 2h
    expect:
      - {at: 0m, raised: needs-heat}
      - {at: 40m, cleared: needs-heat, reason: expired, missing: [study-temperature]}
