# Warns that a server room's cooling has failed, from how fast it warms up, well before it is too hot.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: rate-of-change}
spec:
  prefixes: {ex: "https://example.org/rate-of-change#"}
  context: |
    ex:serverRoom rdfs:label "The server room" .
  nodes:
    - name: gateway
      sensors:
        - {name: room-temperature, feature: "ex:serverRoom", property: "ex:temperature"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: warming-fast}
spec:
  topology: rate-of-change
  window: 15m
  # `lw:rate` is for each second. Over a short span it would magnify noise, so the readings must span five minutes.
  construct: |
    CONSTRUCT { ?room a ex:WarmingFast }
    WHERE {
      {
        SELECT ?room (lw:rate(?o) * 3600 AS ?perHour) {
          ?o sosa:hasFeatureOfInterest ?room ; sosa:observedProperty ex:temperature ; sosa:resultTime ?at
        } GROUP BY ?room HAVING (lw:seconds(MAX(?at) - MIN(?at)) >= 300)
      }
      FILTER(?perHour > 10)
    }
  severity: critical
  message: "{{ room | label }} is warming by {{ perHour | round | int }} °C an hour"
---
tests:
  - name: a fast rise is reported until it levels off
    readings:
      - {at: 0m, room-temperature: 20}
      - {at: 5m, room-temperature: 20.5} # 0.5 °C in 5 minutes is 6 °C an hour
      - {at: 10m, room-temperature: 22} # 2 °C in 10 minutes is 12 °C an hour
      - {at: 15m, room-temperature: 23} # 2.5 °C since 5m
      - {at: 20m, room-temperature: 23} # 1 °C since 10m
    expect:
      - {at: 10m, raised: warming-fast, message: "The server room is warming by 12 °C an hour"}
      - {at: 20m, cleared: warming-fast, reason: recovered}
  - name: noise between two close readings is no trend
    readings: [{at: 0s, room-temperature: 20}, {at: 10s, room-temperature: 20.1}, {at: 5m, room-temperature: 20.1}]
    until: 30m
    expect: []
  - name: a calm half hour does not hide the rise that follows
    readings: [{at: 0m, room-temperature: 20}, {at: 30m, room-temperature: 20}, {at: 40m, room-temperature: 22}]
    expect: [{at: 40m, raised: warming-fast}]
