# Reads two Zigbee2MQTT sensors, and sends a message through ntfy. docs/guides/mqtt.md explains how to use it.
# On a cluster, replace the two 127.0.0.1 addresses with ones that a pod can reach.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: home}
spec:
  prefixes: {h: "https://example.org/home#"}
  context: |
    h:kitchenWindow h:in h:kitchen .
  nodes:
    - name: hub
    - name: pi
      parent: hub
      broker: {url: "mqtt://127.0.0.1:1883"}
      sensors:
        - name: kitchen-temperature
          feature: h:kitchen
          property: h:temperature
          maxAge: 2h
          mqtt: {topic: zigbee2mqtt/kitchen/climate, value: /temperature}
        - name: kitchen-window
          feature: h:kitchenWindow
          property: h:closed
          type: boolean
          mqtt: {topic: zigbee2mqtt/kitchen/window, value: /contact}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: window-left-open}
spec:
  topology: home
  construct: |
    CONSTRUCT { ?window a h:LeftOpen }
    WHERE {
      ?window h:in ?room ; h:closed false .
      ?room h:temperature ?t .
      FILTER(?t < 16)
    }
  # Only closing the window clears the alarm, so a temperature that wavers around 16 °C gives one message.
  clearWhen: "?window h:closed true"
  severity: warning
  message: "The {{ room | label }} window is open, and the room is down to {{ t }} °C"
  sinks:
    - ntfy: {url: "http://127.0.0.1:2586/home"}
