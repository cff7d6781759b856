# Three Raspberry Pis under an x86 machine, with Zigbee2MQTT sensors. docs/guides/k3s.md explains how to use it.
# Replace the host names, the brokers, the topics and ntfy's address with your own.
# Each Pi runs its own broker here, and is named by its address on the pod network, which outlasts a pulled cable.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: house}
spec:
  prefixes: {h: "https://example.org/house#"}
  context: |
    h:freezer h:limit -12 .
    h:cellar h:limit 18 .
    h:attic h:limit 40 .
  nodes:
    - name: box
      placement: {nodeSelector: {kubernetes.io/hostname: box}}
    - name: kitchen
      parent: box
      placement: {nodeSelector: {kubernetes.io/hostname: pi1}}
      broker: {url: "mqtt://10.42.1.1:1883"}
      sensors:
        - name: freezer-temperature
          feature: h:freezer
          property: h:temperature
          maxAge: 2h
          mqtt: {topic: zigbee2mqtt/freezer, value: /temperature}
    - name: cellar
      parent: box
      placement: {nodeSelector: {kubernetes.io/hostname: pi2}}
      broker: {url: "mqtt://10.42.2.1:1883"}
      sensors:
        - name: cellar-temperature
          feature: h:cellar
          property: h:temperature
          maxAge: 2h
          mqtt: {topic: zigbee2mqtt/cellar, value: /temperature}
    - name: attic
      parent: box
      placement: {nodeSelector: {kubernetes.io/hostname: pi3}}
      broker: {url: "mqtt://10.42.3.1:1883"}
      sensors:
        - name: attic-temperature
          feature: h:attic
          property: h:temperature
          maxAge: 2h
          mqtt: {topic: zigbee2mqtt/attic, value: /temperature}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: too-warm}
spec:
  topology: house
  construct: |
    CONSTRUCT { ?place a h:TooWarm }
    WHERE { ?place h:limit ?limit ; h:temperature ?t . FILTER(?t > ?limit) }
  # The alarm ends one degree below the limit, so a temperature that wavers around the limit gives one message.
  clearWhen: "?place h:limit ?limit ; h:temperature ?t . FILTER(?t < ?limit - 1)"
  severity: warning
  message: "The {{ place | label }} is at {{ t }} °C, over its limit of {{ limit }} °C"
  sinks:
    - ntfy: {url: "http://192.0.2.10:2586/house"} # This address is reserved for examples, and reaches nothing.
