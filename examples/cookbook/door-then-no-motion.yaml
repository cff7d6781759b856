# Notices that everyone has left: the door closes, and then nothing moves for ten minutes.
# Stillness alone is not enough, because someone may be reading.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: door-then-no-motion}
spec:
  prefixes: {ex: "https://example.org/door-then-no-motion#"}
  nodes:
    - name: gateway
      sensors:
        - {name: library-door, feature: "ex:library", property: "ex:doorOpen", type: boolean}
        - {name: library-motion, feature: "ex:library", property: "ex:motion", type: boolean}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: door-open}
spec:
  topology: door-then-no-motion
  construct: |
    CONSTRUCT { ?room a ex:Open } WHERE { ?room ex:doorOpen true }
  severity: info
  message: "The door of the {{ room | label }} is open"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: vacant}
spec:
  topology: door-then-no-motion
  # `within` includes the time of `for`. So the stillness must begin in the two minutes after the door has closed.
  after: {rule: door-open, event: cleared, within: 12m}
  construct: |
    CONSTRUCT { ?room a ex:Vacant } WHERE { ?room ex:motion false }
  for: 10m
  clearWhen: "?room ex:motion true"
  severity: info
  message: "Everyone has left the {{ room | label }}"
---
tests:
  - name: the room is vacant from ten minutes after the last motion until the next
    readings:
      - {at: 0m, library-door: true, library-motion: true}
      - {at: 1m, library-door: false}
      - {at: 2m, library-motion: false}
      - {at: 3h, library-motion: true}
    rules: [vacant]
    expect:
      - {at: 12m, raised: vacant, message: "Everyone has left the library"}
      - {at: 3h, cleared: vacant, reason: recovered}
  - name: someone who comes in and then sits still has not left
    readings:
      - {at: 0m, library-door: true, library-motion: true}
      - {at: 1m, library-door: false}
      - {at: 5m, library-motion: false}
    until: 3h
    rules: [vacant]
    expect: []
