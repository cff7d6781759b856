# Takes every device that Zigbee2MQTT knows, now or later. docs/guides/discovery.md explains how to use it.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: home}
spec:
  prefixes: {h: "https://example.org/home#"}
  nodes:
    - name: pi
      broker: {url: "mqtt://127.0.0.1:1883"}
      discover:
        - zigbee2mqtt: {}
          feature: "h:{device}"
          property: "h:{field}"
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: low-battery}
spec:
  topology: home
  construct: |
    CONSTRUCT { ?device a h:LowBattery }
    WHERE { ?device h:battery ?level ; lw:model ?model . FILTER(?level < 15) }
  message: "{{ device | label }} ({{ model }}) is down to {{ level }} %"
