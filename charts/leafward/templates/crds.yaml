{{- /* Written by `cargo xtask generate` from the types in crates/api/. Do not edit. */}}
{{- if .Values.crds.install }}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: topologies.leafward.dev
spec:
  group: leafward.dev
  names:
    categories:
    - leafward
    kind: Topology
    plural: topologies
    shortNames:
    - topo
    singular: topology
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.nodeCount
      name: Nodes
      type: integer
    - jsonPath: .status.readyNodeCount
      name: Up
      type: integer
    - jsonPath: .status.sensorCount
      name: Sensors
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A tree of gateways with their sensors. Each node runs as one pod.
        properties:
          spec:
            description: The nodes, their sensors, and the static facts that rules can use.
            properties:
              balance:
                description: >-
                  Lets an overloaded node hand rules to its parent. By default, load moves
                  nothing.
                nullable: true
                properties:
                  maxLoad:
                    description: >-
                      The share of its time that a node may be busy, such as `70%` or `0.7`. With
                      `100%`, nodes measure their load for strategies, and hand nothing over.
                    x-kubernetes-preserve-unknown-fields: true
                required:
                - maxLoad
                type: object
              context:
                description: Static facts, in Turtle. Every rule sees these facts.
                nullable: true
                type: string
              contextFrom:
                description: >-
                  ConfigMaps in this namespace, or files, that hold more of the context, in
                  Turtle.
                items:
                  description: >-
                    A ConfigMap or a file that holds Turtle, which may be gzipped. Set either
                    `name` or `file`.
                  properties:
                    continuedIn:
                      description: >-
                        The ConfigMaps that hold the rest of the `binaryData`, in order and under the
                        same key. `leafward bundle` splits a large file in this way.
                      items:
                        type: string
                      type: array
                    file:
                      description: >-
                        A path from the manifest's folder. A cluster cannot read it, so `leafward
                        bundle` replaces it with ConfigMaps.
                      nullable: true
                      type: string
                    key:
                      description: The key to read. By default, every key is read as a separate document.
                      nullable: true
                      type: string
                    name:
                      description: The ConfigMap's name.
                      type: string
                  type: object
                type: array
              entailment:
                description: "What follows from the context's ontology: none, rdfs or owl-rl. By default, rules see only the triples that are stated."
                enum:
                - none
                - rdfs
                - owl-rl
                - null
                nullable: true
                type: string
              failover:
                description: >-
                  Lets a node link to an ancestor when its parent is lost, and that ancestor take
                  over the lost node's rules. By default, an outage moves nothing.
                nullable: true
                properties:
                  after:
                    description: >-
                      How long a node must have heard nothing from its parent, from `1s` to `24h`. It
                      returns once the parent has been up for three times as long.
                    x-kubernetes-int-or-string: true
                required:
                - after
                type: object
              nodes:
                description: The nodes of the tree. Exactly one node, the root, has no parent.
                items:
                  description: >-
                    A gateway. It receives the readings of its sensors, and evaluates the rules
                    that are placed on it.
                  properties:
                    broker:
                      description: The MQTT broker from which the node reads the sensors that have an `mqtt` field.
                      nullable: true
                      properties:
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `username`, `password`,
                            `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: "The broker's URL: `mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS."
                          type: string
                      required:
                      - url
                      type: object
                    discover:
                      description: The ways in which the node finds further sensors on its broker, while it runs.
                      items:
                        description: >-
                          A way to find sensors on the node's broker. Set exactly one of `zigbee2mqtt`,
                          `homeAssistant`, `sparkplug` and `mqtt`.
                        properties:
                          confinedTo:
                            description: >-
                              The name of this node or of one of its ancestors. The sensors' readings never
                              leave that node's subtree.
                            nullable: true
                            type: string
                          feature:
                            description: >-
                              The feature of each sensor, as a prefixed name or an IRI with placeholders,
                              such as `h:{device}`.
                            type: string
                          forgetAfter:
                            description: >-
                              How long a sensor may be silent before it is forgotten, such as `7d`. By
                              default, silence never removes a sensor.
                            nullable: true
                            x-kubernetes-int-or-string: true
                          homeAssistant:
                            description: The entities that are announced by Home Assistant's MQTT discovery.
                            nullable: true
                            properties:
                              prefix:
                                description: The discovery prefix. The default is `homeassistant`.
                                nullable: true
                                type: string
                              stateTopics:
                                description: >-
                                  Topic filters to subscribe to from the start, such as `tele/#`. They catch a
                                  new device's first state even if it is not retained. By default, the node
                                  subscribes to a state topic once it is announced.
                                items:
                                  type: string
                                type: array
                            type: object
                          maxAge:
                            description: >-
                              How long a reading stays current, such as `1h`. By default, it stays current
                              until the next one arrives or the device goes offline.
                            nullable: true
                            x-kubernetes-int-or-string: true
                          mqtt:
                            description: The devices whose names are in the topics or the payloads of their messages.
                            nullable: true
                            properties:
                              captures:
                                additionalProperties:
                                  type: string
                                description: "Further placeholders, each with the JSON pointer to its text in the payload, as in `id: /id`."
                                type: object
                              readings:
                                description: The values that a message may have. Each gives the device one sensor.
                                items:
                                  description: One value in a device's messages.
                                  properties:
                                    property:
                                      description: >-
                                        The sensor's property, which may have placeholders. The default is the
                                        `property` beside `mqtt`.
                                      nullable: true
                                      type: string
                                    type:
                                      default: number
                                      description: "The type that readings are converted to: number (xsd:double), integer, boolean or string."
                                      enum:
                                      - number
                                      - integer
                                      - boolean
                                      - string
                                      type: string
                                    unit:
                                      description: The unit, such as `°C`. Rules read it as the sensor's `lw:unit`.
                                      nullable: true
                                      type: string
                                    value:
                                      description: >-
                                        A JSON pointer to the value in the payload. By default, the whole payload is
                                        the value.
                                      nullable: true
                                      type: string
                                  type: object
                                type: array
                              topic:
                                description: >-
                                  A topic filter in which a level may be a placeholder, such as
                                  `rtl_433/{site}/events`.
                                type: string
                            required:
                            - readings
                            - topic
                            type: object
                          property:
                            description: >-
                              The property of each sensor, such as `h:{field}`. With `mqtt`, each reading may
                              have its own instead.
                            nullable: true
                            type: string
                          sparkplug:
                            description: The metrics of Sparkplug B edge nodes and their devices.
                            nullable: true
                            properties:
                              group:
                                description: The group id. By default, every group is read.
                                nullable: true
                                type: string
                              requestRebirth:
                                description: >-
                                  Whether the node asks an edge node to repeat its births when it has missed a
                                  message. By default, it does.
                                nullable: true
                                type: boolean
                            type: object
                          zigbee2mqtt:
                            description: The devices that Zigbee2MQTT lists.
                            nullable: true
                            properties:
                              baseTopic:
                                description: The bridge's `base_topic`. The default is `zigbee2mqtt`.
                                nullable: true
                                type: string
                            type: object
                        required:
                        - feature
                        type: object
                      type: array
                    maxRules:
                      description: >-
                        The maximum number of rules that this node evaluates. Rules that do not fit run
                        higher in the tree. By default, there is no limit.
                      format: int64
                      minimum: 0.0
                      nullable: true
                      type: integer
                    name:
                      description: >-
                        The node's name, which must be unique in the topology. It has at most 63
                        lower-case letters, digits and hyphens.
                      maxLength: 63
                      type: string
                    parent:
                      description: The name of the parent node. Only the root omits it.
                      nullable: true
                      type: string
                    placement:
                      description: >-
                        Scheduling constraints and resources for the node's pod. They have no effect
                        without a cluster.
                      nullable: true
                      properties:
                        arch:
                          description: >-
                            The CPU architecture that the host must have, as in the label
                            kubernetes.io/arch, such as `amd64` or `arm64`.
                          nullable: true
                          type: string
                        nodeSelector:
                          additionalProperties:
                            type: string
                          description: The labels that the host must have, as in a Pod's `nodeSelector`.
                          type: object
                        resources:
                          description: The pod's resource requests and limits, as in a container's `resources`.
                          properties:
                            limits:
                              additionalProperties:
                                x-kubernetes-preserve-unknown-fields: true
                              description: "The maximum resources that the pod may use, such as `{memory: 128Mi}`."
                              type: object
                            requests:
                              additionalProperties:
                                x-kubernetes-preserve-unknown-fields: true
                              description: "The resources that are reserved for the pod, such as `{cpu: 50m, memory: 32Mi}`."
                              type: object
                          type: object
                        tolerations:
                          description: The taints that the pod tolerates, as in a Pod's `tolerations`.
                          items:
                            description: >-
                              The pod this Toleration is attached to tolerates any taint that matches the
                              triple <key,value,effect> using the matching operator <operator>.
                            properties:
                              effect:
                                description: >-
                                  Effect indicates the taint effect to match. Empty means match all taint
                                  effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                                type: string
                              key:
                                description: >-
                                  Key is the taint key that the toleration applies to. Empty means match all
                                  taint keys. If the key is empty, operator must be Exists; this combination means to
                                  match all values and all keys.
                                type: string
                              operator:
                                description: >-
                                  Operator represents a key's relationship to the value. Valid operators are
                                  Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so
                                  that a pod can tolerate all taints of a particular category.
                                type: string
                              tolerationSeconds:
                                description: >-
                                  TolerationSeconds represents the period of time the toleration (which must be
                                  of effect NoExecute, otherwise this field is ignored) tolerates the taint. By
                                  default, it is not set, which means tolerate the taint forever (do not evict). Zero
                                  and negative values will be treated as 0 (evict immediately) by the system.
                                format: int64
                                type: integer
                              value:
                                description: >-
                                  Value is the taint value the toleration matches to. If the operator is Exists,
                                  the value should be empty, otherwise just a regular string.
                                type: string
                            type: object
                          type: array
                      type: object
                    sensors:
                      description: The sensors that send their readings to this node.
                      items:
                        description: >-
                          A source of readings. Rules see its current reading as the triple `feature
                          property value`.
                        properties:
                          confinedTo:
                            description: >-
                              The name of the sensor's node or of one of its ancestors. Readings never leave
                              that node's subtree, and a rule that would need them elsewhere is refused.
                            nullable: true
                            type: string
                          feature:
                            description: >-
                              The feature of interest that the sensor observes, as a prefixed name such as
                              `f:hall`, or a full IRI.
                            type: string
                          map:
                            additionalProperties:
                              x-kubernetes-preserve-unknown-fields: true
                            description: "The readings that some of the device's values stand for, such as `{online: true, offline: false}`. Other values are read as usual."
                            type: object
                          maxAge:
                            description: >-
                              How long a reading stays current, such as `5m`. By default, a reading stays
                              current until the next one arrives.
                            nullable: true
                            x-kubernetes-int-or-string: true
                          metric:
                            description: >-
                              Whether the current reading is exported as the gauge `leafward_sensor_value`.
                              Metrics need no credential, so this publishes it. A confined sensor and a `string`
                              sensor are never exported.
                            type: boolean
                          missing:
                            description: >-
                              Numbers, strings or booleans that mean "no reading", such as `[-200,
                              unavailable]`.
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                            type: array
                          modbus:
                            description: The Modbus TCP device and the register that the node polls for the readings.
                            nullable: true
                            properties:
                              address:
                                description: The device or its gateway, as `HOST` or `HOST:PORT`. The default port is 502.
                                type: string
                              bit:
                                description: The only bit of the value to read, where 0 is the least significant.
                                format: int64
                                nullable: true
                                type: integer
                              encoding:
                                description: How the registers hold the value. The default is `uint16`.
                                enum:
                                - int16
                                - uint16
                                - int32
                                - uint32
                                - int64
                                - uint64
                                - float32
                                - float64
                                - null
                                nullable: true
                                type: string
                              every:
                                description: How often the value is read. The default is `10s`.
                                nullable: true
                                x-kubernetes-int-or-string: true
                              order:
                                description: >-
                                  The order of the value's bytes, where A is the most significant. The default is
                                  `ABCD`, and `CDAB` has the low word first.
                                enum:
                                - ABCD
                                - CDAB
                                - BADC
                                - DCBA
                                - null
                                nullable: true
                                type: string
                              register:
                                description: >-
                                  The first register, as `holding:N`, `input:N`, `coil:N` or `discrete:N`, where
                                  N counts from 0. A number such as 40001 or 300001 names the table by its first
                                  digit, and counts from 1.
                                x-kubernetes-preserve-unknown-fields: true
                              timeout:
                                description: >-
                                  How long the device may take to answer. The longest that any sensor of this
                                  address states applies to all. The default is `3s`.
                                nullable: true
                                x-kubernetes-int-or-string: true
                              unit:
                                description: >-
                                  The unit identifier, from 0 to 255, which is also called the slave address. The
                                  default is 1.
                                format: int64
                                nullable: true
                                type: integer
                            required:
                            - address
                            - register
                            type: object
                          mqtt:
                            description: The topic and the payload fields that carry the readings on the node's broker.
                            nullable: true
                            properties:
                              endsOn:
                                description: >-
                                  Values that end the current reading as an expiry does, such as `[null,
                                  unavailable]`.
                                items:
                                  x-kubernetes-preserve-unknown-fields: true
                                type: array
                              time:
                                description: >-
                                  A JSON pointer to the reading's time, which is an RFC 3339 string or a Unix
                                  timestamp. By default, a reading gets the time of its arrival.
                                nullable: true
                                type: string
                              topic:
                                description: >-
                                  The topic to subscribe to, such as `zigbee2mqtt/hall`. It may contain the
                                  wildcards `+` and `#`.
                                type: string
                              value:
                                description: >-
                                  A JSON pointer to the value in the payload, such as `/temperature`. By default,
                                  the whole payload is read as a single value or as SenML. With `time`, a pointer
                                  that passes through an array, such as `/samples/*/value`, gives a reading for
                                  each item.
                                nullable: true
                                type: string
                            required:
                            - topic
                            type: object
                          name:
                            description: The name under which readings are sent. It must be unique in the whole topology.
                            type: string
                          offset:
                            description: The number that is added to the device's numbers, after `scale`.
                            format: double
                            nullable: true
                            type: number
                          property:
                            description: >-
                              The property that the sensor measures, as a prefixed name such as
                              `f:temperature`, or a full IRI.
                            type: string
                          recordedAs:
                            description: |-
                              The sensor's name in recordings, if that differs from `name`. Conditions in brackets, as in
                              `usage[meter=17]`, pick one of several series.
                            nullable: true
                            type: string
                          scale:
                            description: The factor by which the device's numbers are multiplied, such as `0.1`.
                            format: double
                            nullable: true
                            type: number
                          type:
                            default: number
                            description: "The type that readings are converted to: number (xsd:double), integer, boolean or string."
                            enum:
                            - number
                            - integer
                            - boolean
                            - string
                            type: string
                          unit:
                            description: >-
                              The unit of the readings, such as `°C`. Rules can read it as the sensor's
                              `lw:unit`. It converts nothing.
                            nullable: true
                            type: string
                          where:
                            additionalProperties:
                              x-kubernetes-preserve-unknown-fields: true
                            description: "The values that a message, a row or a point must have to belong to this sensor. Each key is a JSON pointer, as in `{/id: 41}`, or the name of a column or a tag, as in `{id: 41}`."
                            type: object
                        required:
                        - feature
                        - name
                        - property
                        type: object
                      type: array
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .name
                    message: >-
                      a node's name takes lower-case letters, digits and hyphens, with a letter or
                      digit at each end
                    rule: self.name.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                  - fieldPath: .parent
                    message: a node cannot be its own parent
                    rule: "!has(self.parent) || self.parent != self.name"
                maxItems: 10000
                type: array
              prefixes:
                additionalProperties:
                  type: string
                description: "IRI prefixes for the context, the sensors and the rules, each without its colon, as in `f: \"https://example.org/factory#\"`. The prefixes rdf, rdfs, xsd, sosa, lw and math are built in."
                type: object
              sensorsFrom:
                description: >-
                  A SPARQL SELECT query over the context. Each row adds a sensor. The columns are
                  a sensor's fields, and `node`.
                nullable: true
                type: string
              sinks:
                description: >-
                  The servers that receive the events of every Rule of this Topology, besides
                  each Rule's own sinks.
                items:
                  description: >-
                    A destination for events. Set exactly one of `webhook`, `mqtt`, `alertmanager`,
                    `ntfy` and `slack`.
                  properties:
                    alertmanager:
                      description: >-
                        A Prometheus Alertmanager. Each raised conclusion is an alert, which is sent
                        again and again until the conclusion is cleared.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        keepFor:
                          description: >-
                            How long Alertmanager keeps an alert that is not sent again, as when its node
                            is down. The default is `1h`.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        repeatEvery:
                          description: How often each alert is sent again. The default is `1m`.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    mqtt:
                      description: An MQTT topic. Each event is published with QoS 1, by default as JSON.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        payload:
                          description: >-
                            A Jinja template for the payload, such as a command to a device. By default,
                            the payload is the event as JSON.
                          nullable: true
                          type: string
                        retain:
                          description: >-
                            Whether the broker keeps the last message of the topic for later subscribers.
                            By default, it does not.
                          nullable: true
                          type: boolean
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        topic:
                          description: >-
                            The topic to publish to, such as `alarms/cold-chain`. It may be a Jinja
                            template.
                          type: string
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      required:
                      - topic
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    ntfy:
                      description: An ntfy topic. Each event is a notification. The URL ends with the topic.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    slack:
                      description: >-
                        An incoming webhook of Slack. Each event is a message. The URL is a credential,
                        so keep it in a Secret.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    webhook:
                      description: >-
                        A webhook. By default, each POST request carries one event, or an array of
                        events, as JSON.
                      nullable: true
                      properties:
                        batch:
                          description: >-
                            Whether events that are waiting may share a request, as an array. By default
                            they may, unless the webhook has a `body` or a header that depends on the event.
                          nullable: true
                          type: boolean
                        body:
                          description: >-
                            A Jinja template for the body of each request, which then carries one event. By
                            default, the body is the event as JSON.
                          nullable: true
                          type: string
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        headers:
                          additionalProperties:
                            type: string
                          description: Further headers of each request. Each value is a Jinja template.
                          type: object
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of webhook, mqtt, alertmanager, ntfy and slack
                    rule: "[has(self.webhook), has(self.mqtt), has(self.alertmanager), has(self.ntfy), has(self.slack)].exists_one(given, given)"
                maxItems: 16
                type: array
            required:
            - nodes
            type: object
            x-kubernetes-validations:
            - fieldPath: .nodes
              message: exactly one node, the root, must have no parent
              rule: self.nodes.exists_one(node, !has(node.parent) || size(node.parent) == 0)
            - fieldPath: .context
              message: >-
                a cluster keeps at most 1 MiB of context in one object; split it over
                ConfigMaps, and name them in contextFrom
              rule: "!has(self.context) || size(self.context) <= 1048576"
          status:
            default:
              observedGeneration: -1
            description: The state of the topology, as the operator last observed it.
            nullable: true
            properties:
              conditions:
                description: >-
                  The `Ready` condition is true when every node is running with this spec.
                  Otherwise, its message gives the cause, and `Reconciling` or `Stalled` is true. While a
                  node is linked to an ancestor in place of its parent, `FailedOver` says who
                  stands in for whom.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              nodeCount:
                default: 0
                description: The number of nodes in the tree.
                format: int64
                type: integer
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                nullable: true
                type: integer
              readyNodeCount:
                default: 0
                description: The number of nodes that are ready.
                format: int64
                type: integer
              runningGeneration:
                description: >-
                  The `metadata.generation` that the agents are given to run. After an edit that
                  was rejected, it is that of the last valid version.
                format: int64
                nullable: true
                type: integer
              sensorCount:
                default: 0
                description: >-
                  The number of sensors in the tree, including those that its nodes have
                  discovered.
                format: int64
                type: integer
              troubles:
                description: "Problems of the nodes: disks that are full or damaged, uplinks that have dropped events, brokers that are unreachable, and sensors whose messages were refused. At most 20 are listed."
                items:
                  description: >-
                    A current or past problem with a broker, a sensor's messages, a sink, a disk or
                    an uplink.
                  properties:
                    cause:
                      default: ""
                      description: The most recent cause of the problem.
                      type: string
                    count:
                      default: 0
                      description: >-
                        The number of messages refused, or of events dropped, since the node's agent
                        started. The number may be up to ten minutes old.
                      format: int64
                      type: integer
                    node:
                      default: ""
                      description: The node that has the problem.
                      type: string
                    ongoing:
                      default: false
                      description: Whether the broker, sink or disk is still unavailable.
                      type: boolean
                    subject:
                      default: ""
                      description: The broker, sensor, sink, disk or uplink that is affected.
                      type: string
                  type: object
                type: array
            type: object
        required:
        - spec
        title: Topology
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: rules.leafward.dev
spec:
  group: leafward.dev
  names:
    categories:
    - leafward
    kind: Rule
    plural: rules
    shortNames:
    - lwrule
    singular: rule
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.topology
      name: Topology
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.runsOn
      name: Runs on
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A rule about sensors. It runs on the lowest nodes of its Topology that see all
          its inputs.
        properties:
          spec:
            description: The rule's query, the Topology that it runs in, and the delivery of its events.
            properties:
              after:
                description: Lets the rule's body hold only for a while after an event of another rule.
                nullable: true
                properties:
                  event:
                    default: raised
                    description: The kind of event.
                    enum:
                    - raised
                    - cleared
                    type: string
                  rule:
                    description: >-
                      The name of another Rule of the same Topology. Its event counts for the
                      conclusions that have the same values for the variables that both templates have.
                    type: string
                  within:
                    description: How long after the newest such event the body may hold, such as `10m`.
                    x-kubernetes-int-or-string: true
                required:
                - rule
                - within
                type: object
              clearAfter:
                description: >-
                  How long a conclusion must be released without interruption before it is
                  cleared, such as `2m`. By default, it is cleared at once.
                nullable: true
                x-kubernetes-int-or-string: true
              clearWhen:
                description: >-
                  A SPARQL group pattern, which shares only the template's variables with the
                  rule. A raised conclusion is released once its body no longer holds and this pattern
                  matches for it. By default, the first alone releases it.
                nullable: true
                type: string
              construct:
                description: >-
                  A SPARQL 1.1 CONSTRUCT query, which may use the Topology's prefixes. Each
                  distinct binding of the template's variables is one conclusion.
                nullable: true
                type: string
              delivery:
                default: direct
                description: >-
                  How events reach a subscriber. With `direct`, the node that evaluates the rule
                  serves them. With `viaRoot`, that node sends them straight to the root, which
                  serves them. With `hopByHop`, they travel to the root through every node in between.
                enum:
                - direct
                - viaRoot
                - hopByHop
                type: string
              for:
                description: >-
                  How long a conclusion must hold without interruption before it is raised, such
                  as `30s`. By default, it is raised at once.
                nullable: true
                x-kubernetes-int-or-string: true
              message:
                description: >-
                  A Jinja template for a sentence that people read. It is rendered when a
                  conclusion is raised, and sees the variables of the rule's body.
                nullable: true
                type: string
              metric:
                description: "With `output: readings`: whether the readings are exported as the gauge `leafward_sensor_value`. Metrics need no credential, so this publishes them."
                type: boolean
              onMissing:
                description: "What missing data does to a raised conclusion. With `clear`, it can release the conclusion. With `hold`, the conclusion stays raised and becomes unknown. The default is `hold` if the rule has `clearWhen`, and otherwise `clear`. With `output: readings`, `hold` makes the computed sensor missing while any of its inputs is."
                enum:
                - clear
                - hold
                - null
                nullable: true
                type: string
              output:
                description: >-
                  What the rule gives. With `readings`, its template is one triple of a feature,
                  a property and a value, and each new value is a reading of a computed sensor that
                  other rules can read. Such a rule has no events. The default is `events`.
                enum:
                - events
                - readings
                - null
                nullable: true
                type: string
              severity:
                description: How urgent the rule's conclusions are. Every event repeats it.
                enum:
                - info
                - warning
                - critical
                - null
                nullable: true
                type: string
              shacl:
                description: "An alternative to `construct`: Turtle with SHACL-AF rules, or with a whole EDR envelope, which includes its own strategy. The Turtle may use the Topology's prefixes."
                nullable: true
                type: string
              sinks:
                description: "The servers that receive the events, in order and at least once, besides the Topology's sinks. With `delivery: direct`, the node that evaluates the rule sends the events. Otherwise, the root sends them."
                items:
                  description: >-
                    A destination for events. Set exactly one of `webhook`, `mqtt`, `alertmanager`,
                    `ntfy` and `slack`.
                  properties:
                    alertmanager:
                      description: >-
                        A Prometheus Alertmanager. Each raised conclusion is an alert, which is sent
                        again and again until the conclusion is cleared.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        keepFor:
                          description: >-
                            How long Alertmanager keeps an alert that is not sent again, as when its node
                            is down. The default is `1h`.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        repeatEvery:
                          description: How often each alert is sent again. The default is `1m`.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    mqtt:
                      description: An MQTT topic. Each event is published with QoS 1, by default as JSON.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        payload:
                          description: >-
                            A Jinja template for the payload, such as a command to a device. By default,
                            the payload is the event as JSON.
                          nullable: true
                          type: string
                        retain:
                          description: >-
                            Whether the broker keeps the last message of the topic for later subscribers.
                            By default, it does not.
                          nullable: true
                          type: boolean
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        topic:
                          description: >-
                            The topic to publish to, such as `alarms/cold-chain`. It may be a Jinja
                            template.
                          type: string
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      required:
                      - topic
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    ntfy:
                      description: An ntfy topic. Each event is a notification. The URL ends with the topic.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    slack:
                      description: >-
                        An incoming webhook of Slack. Each event is a message. The URL is a credential,
                        so keep it in a Secret.
                      nullable: true
                      properties:
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                    webhook:
                      description: >-
                        A webhook. By default, each POST request carries one event, or an array of
                        events, as JSON.
                      nullable: true
                      properties:
                        batch:
                          description: >-
                            Whether events that are waiting may share a request, as an array. By default
                            they may, unless the webhook has a `body` or a header that depends on the event.
                          nullable: true
                          type: boolean
                        body:
                          description: >-
                            A Jinja template for the body of each request, which then carries one event. By
                            default, the body is the event as JSON.
                          nullable: true
                          type: string
                        events:
                          description: >-
                            The kinds of event that the sink gets. By default it gets all, but an MQTT sink
                            with a `payload` gets only `raised` and `cleared`.
                          items:
                            enum:
                            - raised
                            - cleared
                            - unknown
                            - known
                            type: string
                          minItems: 1
                          nullable: true
                          type: array
                        expiresAfter:
                          description: >-
                            The age at which an event that has not been sent is dropped and counted, such
                            as `30s`. By default, an event waits however long it takes.
                          nullable: true
                          x-kubernetes-int-or-string: true
                        headers:
                          additionalProperties:
                            type: string
                          description: Further headers of each request. Each value is a Jinja template.
                          type: object
                        minSeverity:
                          description: >-
                            The least severity of the events that the sink gets. An event without a
                            severity is below `info`. By default, the severity does not matter.
                          enum:
                          - info
                          - warning
                          - critical
                          - null
                          nullable: true
                          type: string
                        secretRef:
                          description: >-
                            A Secret with the credentials. It may have the keys `url`, `token`, `username`,
                            `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: >-
                            The server's URL. It starts with `mqtt://` or `mqtts://` for a broker, and
                            otherwise with `http://` or `https://`. By default, it is the Secret's key `url`.
                          nullable: true
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - message: give a url, or a secretRef whose Secret has the key url
                        rule: has(self.url) || has(self.secretRef)
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of webhook, mqtt, alertmanager, ntfy and slack
                    rule: "[has(self.webhook), has(self.mqtt), has(self.alertmanager), has(self.ntfy), has(self.slack)].exists_one(given, given)"
                maxItems: 16
                type: array
              strategy:
                default: complete
                description: >-
                  Where the rule is evaluated. `complete` evaluates each conclusion on the lowest
                  node that sees every input that can influence it. `lowest` uses the lowest nodes
                  that produce every kind of reading in the rule, and can miss conclusions.
                  `central` evaluates everything on the root.
                enum:
                - complete
                - lowest
                - central
                type: string
              topology:
                description: The name of a Topology in this namespace.
                type: string
              window:
                description: >-
                  How long past readings stay visible to the rule as sosa:Observations, such as
                  `10m`. By default, the rule sees only the current readings.
                nullable: true
                x-kubernetes-int-or-string: true
            required:
            - topology
            type: object
            x-kubernetes-validations:
            - message: give exactly one of construct and shacl
              rule: has(self.construct) != has(self.shacl)
            - fieldPath: .topology
              message: name the Topology that the rule is for
              rule: size(self.topology) > 0
          status:
            default:
              observedGeneration: -1
            description: The state of the rule, as the operator last observed it.
            nullable: true
            properties:
              conditions:
                description: >-
                  The `Ready` condition is true when this version of the rule is running.
                  Otherwise, its message gives the cause, and `Reconciling` or `Stalled` is true.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              nodes:
                default: []
                description: The nodes that evaluate the rule.
                items:
                  type: string
                type: array
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                nullable: true
                type: integer
              runningGeneration:
                description: >-
                  The `metadata.generation` that the agents are given to run. After an edit that
                  was rejected, it is that of the last valid version.
                format: int64
                nullable: true
                type: integer
              runningTopology:
                description: >-
                  The Topology that runs that version. It differs from `spec.topology` after an
                  edit that names a missing Topology.
                nullable: true
                type: string
              runsOn:
                default: ""
                description: A short form of `nodes`, for the output of `kubectl get`.
                type: string
              troubles:
                description: >-
                  Problems of the sinks, the evaluation and the expressions. At most 20 are
                  listed.
                items:
                  description: >-
                    A current or past problem with a broker, a sensor's messages, a sink, a disk or
                    an uplink.
                  properties:
                    cause:
                      default: ""
                      description: The most recent cause of the problem.
                      type: string
                    count:
                      default: 0
                      description: >-
                        The number of messages refused, or of events dropped, since the node's agent
                        started. The number may be up to ten minutes old.
                      format: int64
                      type: integer
                    node:
                      default: ""
                      description: The node that has the problem.
                      type: string
                    ongoing:
                      default: false
                      description: Whether the broker, sink or disk is still unavailable.
                      type: boolean
                    subject:
                      default: ""
                      description: The broker, sensor, sink, disk or uplink that is affected.
                      type: string
                  type: object
                type: array
            type: object
        required:
        - spec
        title: Rule
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: scenarios.leafward.dev
spec:
  group: leafward.dev
  names:
    categories:
    - leafward
    kind: Scenario
    plural: scenarios
    shortNames:
    - lwscenario
    singular: scenario
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.topology
      name: Topology
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.progress
      name: Progress
      type: string
    - jsonPath: .status.conditions[?(@.type=="Passed")].status
      name: Passed
      type: string
    - jsonPath: .status.conditions[?(@.type=="Passed")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          An experiment on a private copy of a Topology and its Rules. It reads no real
          source, calls no sink, and runs once for each generation.
        properties:
          spec:
            description: The workload, the injected faults and the expectations of an experiment.
            properties:
              applicationAt:
                description: The node at which the application receives the events. The default is the root.
                nullable: true
                type: string
              churn:
                description: >-
                  The nodes that fail at random times, which depend on the seed. If several
                  entries select the same node, the last of those entries applies.
                items:
                  description: >-
                    Nodes that are killed and restarted at random times. Set either `node` or
                    `select`.
                  properties:
                    down:
                      description: >-
                        The mean time for which a node is down, such as `5s`. The times are
                        exponentially distributed.
                      x-kubernetes-int-or-string: true
                    node:
                      description: The name of one node.
                      nullable: true
                      type: string
                    select:
                      description: "Selects nodes by a glob on their names, such as `floor-*`, or their depth, such as `{depth: 2}`. The root has depth 0."
                      title: selector
                      x-kubernetes-preserve-unknown-fields: true
                    up:
                      description: >-
                        The mean time for which a node is up, such as `2m`. The times are exponentially
                        distributed.
                      x-kubernetes-int-or-string: true
                  required:
                  - down
                  - up
                  type: object
                maxItems: 10000
                type: array
              clock:
                description: >-
                  With `real`, the default, agents run for the whole duration. With `virtual`,
                  the same protocol code runs over simulated links and nodes, and gives the same
                  results on every machine.
                enum:
                - real
                - virtual
                - null
                nullable: true
                type: string
              clocks:
                description: The nodes whose clocks are skewed during the runs.
                items:
                  description: A skewed clock.
                  properties:
                    node:
                      description: The node whose clock is skewed.
                      type: string
                    skew:
                      description: How far the clock is ahead, such as `300ms`, or behind, such as `-300ms`.
                      x-kubernetes-int-or-string: true
                  required:
                  - node
                  - skew
                  type: object
                maxItems: 10000
                type: array
              compare:
                description: >-
                  The mechanisms of the EDR paper to compare. Each mechanism is one variant, and
                  sets the strategy and the delivery of every rule. CIR is `central` with
                  `hopByHop`, and CDR is `central` with `viaRoot`. CIP, CDP and ADP are distributed, with
                  `hopByHop`, `viaRoot` and `direct` respectively. By default, the rules run as they
                  are written.
                items:
                  enum:
                  - CIR
                  - CDR
                  - CIP
                  - CDP
                  - ADP
                  type: string
                maxItems: 5
                type: array
              duration:
                description: How long readings are sent in each run, such as `5m`.
                x-kubernetes-int-or-string: true
              events:
                description: >-
                  The faults to inject, and the changes to the tree and its rules. Each event
                  happens at the same time in every run.
                items:
                  description: An injected fault, or a change to the tree or to its rules.
                  properties:
                    addRule:
                      description: >-
                        The Rule that starts to run. Unless it was removed before, it does not run
                        until then.
                      nullable: true
                      type: string
                    at:
                      description: The time of the event, measured from the start of the run, such as `60s`.
                      x-kubernetes-int-or-string: true
                    by:
                      description: The factor for `slow`, such as `10`.
                      title: number or parameter
                      x-kubernetes-preserve-unknown-fields: true
                    cut:
                      description: The node whose uplink is cut.
                      nullable: true
                      type: string
                    editRule:
                      description: >-
                        The Rule that takes the spec of the Rule that `to` names. That other Rule does
                        not run itself.
                      nullable: true
                      type: string
                    for:
                      description: >-
                        How long the fault lasts, such as `20s`. By default, a cut link, an unplugged
                        sensor or a slowed node stays so until the workload ends, and a killed agent
                        restarts at once. The other events are permanent.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    join:
                      description: >-
                        The node that joins the tree, together with its subtree. Unless it has left
                        before, it is out of the tree until then.
                      nullable: true
                      type: string
                    kill:
                      description: The node whose agent is killed, and then started again.
                      nullable: true
                      type: string
                    leave:
                      description: The node that leaves the tree, together with its subtree.
                      nullable: true
                      type: string
                    move:
                      description: The node that moves to another parent, together with its subtree.
                      nullable: true
                      type: string
                    moveSensor:
                      description: The sensor that moves to the node that `to` names.
                      nullable: true
                      type: string
                    removeRule:
                      description: The Rule that stops running.
                      nullable: true
                      type: string
                    slow:
                      description: The node whose times, as `nodes` gives them, are multiplied by `by`.
                      nullable: true
                      type: string
                    to:
                      description: >-
                        The new parent for `move`, the new node for `moveSensor`, or the Rule with the
                        new spec for `editRule`.
                      nullable: true
                      type: string
                    unplug:
                      description: The sensor that stops sending readings.
                      nullable: true
                      type: string
                  required:
                  - at
                  type: object
                  x-kubernetes-validations:
                  - message: >-
                      give exactly one of cut, kill, move, unplug, slow, join, leave, moveSensor,
                      addRule, removeRule and editRule
                    rule: "[has(self.cut), has(self.kill), has(self.move), has(self.unplug), has(self.slow), has(self.join), has(self.leave), has(self.moveSensor), has(self.addRule), has(self.removeRule), has(self.editRule)].exists_one(given, given)"
                  - message: move, moveSensor and editRule need to, and no other event takes it
                    rule: (has(self.move) || has(self.moveSensor) || has(self.editRule)) == has(self.to)
                maxItems: 1000
                type: array
              expect:
                description: >-
                  Upper bounds that every variant must stay within. If a variant produces no
                  events, every bound fails.
                nullable: true
                properties:
                  lost:
                    description: >-
                      The upper bound on losses. Losses are the events that never reached the
                      application, plus the conclusions whose final state differs from that of a central
                      evaluation.
                    format: int64
                    minimum: 0.0
                    nullable: true
                    type: integer
                  max:
                    description: The upper bound on the longest delay.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  missed:
                    description: >-
                      The upper bound on the raises that a central evaluation of the readings makes,
                      and that the application never saw.
                    format: int64
                    minimum: 0.0
                    nullable: true
                    type: integer
                  p50:
                    description: The upper bound on the median delay, such as `100ms`.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  p90:
                    description: The upper bound on the 90th percentile of the delay.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  p99:
                    description: The upper bound on the 99th percentile of the delay.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  spurious:
                    description: >-
                      The upper bound on the raises that the application saw, and that a central
                      evaluation does not make.
                    format: int64
                    minimum: 0.0
                    nullable: true
                    type: integer
                type: object
              links:
                description: >-
                  The uplinks to slow down, in both directions. The agents emulate these links,
                  and need no privileges to do so. If several entries select the same link, a later
                  entry overrides the fields that it gives.
                items:
                  description: >-
                    The emulated properties of the link from a node to its parent. Set either
                    `node` or `select`.
                  properties:
                    bandwidth:
                      description: >-
                        The bandwidth in bits per second, in each direction, such as `64kbit` or
                        `10Mbit`. By default, there is no limit.
                      nullable: true
                      type: string
                    jitter:
                      description: How much the latency varies, such as `2ms`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    latency:
                      description: The delay of each message, in each direction, such as `20ms`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    loss:
                      description: >-
                        The share of packets that are lost, such as `1%` or `0.01`. As on TCP, a lost
                        packet is sent again, so loss acts as delay.
                      title: number or parameter
                      x-kubernetes-preserve-unknown-fields: true
                    node:
                      description: >-
                        The child node of the link. If the node moves, the settings apply to its new
                        uplink.
                      nullable: true
                      type: string
                    select:
                      description: "Selects the child nodes of the links by a glob on their names, such as `floor-*`, or their depth, such as `{depth: 2}`. The root has depth 0."
                      title: selector
                      x-kubernetes-preserve-unknown-fields: true
                  type: object
                maxItems: 10000
                type: array
              nodes:
                description: >-
                  The nodes to slow down. If several entries select the same node, a later entry
                  overrides the fields that it gives.
                items:
                  description: The emulated speed and power of some nodes. Set either `node` or `select`.
                  properties:
                    cores:
                      description: The number of steps that the node serves at once. The default is 1.
                      title: number or parameter
                      x-kubernetes-preserve-unknown-fields: true
                    factTime:
                      description: >-
                        How long the node is busy for each such rule and each current reading that it
                        holds, such as `50us`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    messageTime:
                      description: How long the node is busy for each message that it sends or takes.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    node:
                      description: The name of one node.
                      nullable: true
                      type: string
                    ruleTime:
                      description: How long the node is busy for each of its rules that reads an input of the step.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    select:
                      description: "Selects nodes by a glob on their names, such as `floor-*`, or their depth, such as `{depth: 2}`. The root has depth 0."
                      title: selector
                      x-kubernetes-preserve-unknown-fields: true
                    stepTime:
                      description: How long the node is busy for each step, such as `2ms`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    watts:
                      description: The node's power, from which the results give its energy.
                      nullable: true
                      properties:
                        busy:
                          description: The power while all its cores are busy, in watts.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                        idle:
                          description: The power while the node is idle, in watts.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - busy
                      - idle
                      type: object
                  type: object
                maxItems: 10000
                type: array
              parallelism:
                description: "The number of pods that share the runs on a cluster, with `clock: virtual`. The default is the number of runs, up to 4."
                format: int64
                maximum: 64.0
                minimum: 1.0
                nullable: true
                type: integer
              parameters:
                additionalProperties:
                  items:
                    x-kubernetes-preserve-unknown-fields: true
                  type: array
                description: "The values of each parameter, such as `{latency: [5ms, 40ms]}`. Every combination of values is run, with `$(latency)` in other fields replaced by the value."
                type: object
              repeat:
                description: The number of runs of each variant with each seed. The default is 1.
                format: int64
                maximum: 100.0
                minimum: 1.0
                nullable: true
                type: integer
              rulesFrom:
                description: >-
                  Runs the Rules that have this name as their `topology`, in place of the
                  Topology's own. No Topology of this name needs to exist. In this way, one set of Rules
                  serves a sweep over several trees.
                nullable: true
                type: string
              seed:
                description: >-
                  The seed of the generated readings. The same seed gives the same readings. The
                  default is 0.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              seeds:
                description: >-
                  Several seeds, in place of `seed`. Each variant runs with each seed, and the
                  figures get confidence intervals.
                items:
                  format: int64
                  type: integer
                maxItems: 1000
                type: array
              topology:
                description: The name of a Topology in this namespace.
                type: string
              variants:
                description: Further variants, beside or in place of those of `compare`.
                items:
                  description: One way to run the rules, which the results set beside the others.
                  properties:
                    balance:
                      description: Replaces the Topology's `balance`.
                      nullable: true
                      properties:
                        maxLoad:
                          description: >-
                            The share of its time that a node may be busy, such as `70%` or `0.7`. With
                            `100%`, nodes measure their load for strategies, and hand nothing over.
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - maxLoad
                      type: object
                    delivery:
                      description: The delivery of every rule. By default, each rule keeps its own.
                      enum:
                      - direct
                      - viaRoot
                      - hopByHop
                      - null
                      nullable: true
                      type: string
                    failover:
                      description: Replaces the Topology's `failover`.
                      nullable: true
                      properties:
                        after:
                          description: >-
                            How long a node must have heard nothing from its parent, from `1s` to `24h`. It
                            returns once the parent has been up for three times as long.
                          x-kubernetes-int-or-string: true
                      required:
                      - after
                      type: object
                    name:
                      description: >-
                        The variant's name in the results. It has at most 63 letters, digits, hyphens,
                        underscores and dots.
                      type: string
                    rules:
                      description: The names of the only Rules that run. By default, all Rules run.
                      items:
                        type: string
                      nullable: true
                      type: array
                    strategy:
                      description: The strategy of every rule. By default, each rule keeps its own.
                      enum:
                      - complete
                      - lowest
                      - central
                      - null
                      nullable: true
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 32
                type: array
              warmup:
                description: >-
                  The first part of `duration`, which no figure counts, such as `10s`. By
                  default, there is none.
                nullable: true
                x-kubernetes-int-or-string: true
              workload:
                description: >-
                  The readings to send. If several entries select the same sensor, the last of
                  those entries applies.
                items:
                  description: "A source of readings: either generated values for some sensors, or a recording."
                  properties:
                    arrivals:
                      description: >-
                        How the readings are spread over time. With `periodic`, the default, they are
                        `every` apart. With `poisson`, the intervals are exponentially distributed, and
                        `every` is their mean.
                      nullable: true
                      type: string
                    chance:
                      description: The probability that a reading is true (or 1) rather than false (or 0).
                      format: double
                      maximum: 1.0
                      minimum: 0.0
                      nullable: true
                      type: number
                    configMap:
                      description: >-
                        The name of a ConfigMap that holds the recording under its file name, as
                        `kubectl create configmap NAME --from-file FILE` stores it. It is required on a
                        cluster. Without a cluster, the ConfigMap is used if it is among the manifests.
                      nullable: true
                      type: string
                    dateOrder:
                      description: "The order of day and month, for a recording in which it is ambiguous: `dmy`, `mdy` or `ymd`."
                      nullable: true
                      type: string
                    decimalMark:
                      description: "The decimal mark, for a recording in which it is ambiguous: `point` or `comma`."
                      nullable: true
                      type: string
                    every:
                      description: The interval between two readings of each selected sensor, such as `2s`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    normal:
                      description: "Draws each value from a normal distribution, such as `{mean: 20, stddev: 2}`."
                      nullable: true
                      properties:
                        mean:
                          description: The mean.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                        stddev:
                          description: The standard deviation.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - mean
                      - stddev
                      type: object
                    oneOf:
                      description: Draws each value uniformly from this list, such as `[open, closed]`.
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                      type: array
                    property:
                      description: >-
                        Selects every sensor that measures this property. The value is a prefixed name
                        such as `f:temperature`, or a full IRI.
                      nullable: true
                      type: string
                    recording:
                      description: >-
                        The path of a file of readings, in any format that `leafward replay` accepts.
                        The path is relative to the manifest's folder.
                      nullable: true
                      type: string
                    sensor:
                      description: Selects the sensor with this name.
                      nullable: true
                      type: string
                    speed:
                      description: >-
                        The playback speed of the recording. A speed of 60 plays one minute each
                        second. The default is 1.
                      format: double
                      nullable: true
                      type: number
                    timeUnit:
                      description: "The unit of recorded times that are plain numbers: `s`, `ms`, `us`, `ns` or `spreadsheet`. By default, the unit is inferred from the size of the numbers."
                      nullable: true
                      type: string
                    timeZone:
                      description: >-
                        The time zone of recorded times that do not state one, such as `Europe/Paris`.
                        The default is UTC.
                      nullable: true
                      type: string
                    uniform:
                      description: Draws each value uniformly from this range, such as `[0, 10]`.
                      items:
                        format: double
                        type: number
                      maxItems: 2
                      minItems: 2
                      nullable: true
                      type: array
                    walk:
                      description: "Takes the values from a random walk, such as `{start: 20, step: 0.5, min: 0, max: 40}`."
                      nullable: true
                      properties:
                        max:
                          description: The upper bound, at which the walk is reflected. By default, there is none.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                        min:
                          description: The lower bound, at which the walk is reflected. By default, there is none.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                        start:
                          description: The first value.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                        step:
                          description: The standard deviation of a step.
                          title: number or parameter
                          x-kubernetes-preserve-unknown-fields: true
                      required:
                      - start
                      - step
                      type: object
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of property, sensor and recording
                    rule: "[has(self.property), has(self.sensor), has(self.recording)].exists_one(given, given)"
                  - message: "say with every how often a reading is sent, as in every: 2s"
                    rule: has(self.recording) || has(self.every)
                  - message: give exactly one of uniform, chance, oneOf, normal and walk
                    rule: "!has(self.uniform) || !has(self.chance)"
                maxItems: 1000
                minItems: 1
                type: array
            required:
            - duration
            - topology
            - workload
            type: object
            x-kubernetes-validations:
            - fieldPath: .topology
              message: name the Topology that the scenario is for
              rule: size(self.topology) > 0
          status:
            default:
              observedGeneration: -1
            description: The progress and the measurements of the experiment.
            nullable: true
            properties:
              completionTime:
                description: The time at which the last run ended.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: >-
                  The `Passed` condition is true once every expectation is met. Otherwise, its
                  message gives the measurement that failed, or the cause.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                nullable: true
                type: integer
              phase:
                description: >-
                  The phase is `Succeeded` once every run has ended and met the expectations. It
                  is `Failed` if an expectation was not met, or if the experiment could not run.
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                - null
                nullable: true
                type: string
              progress:
                description: The progress of the runs.
                type: string
              startTime:
                description: The time at which the first run started.
                format: date-time
                nullable: true
                type: string
              stored:
                description: >-
                  The name of the ConfigMap that lists the stored report and trace, which
                  `leafward report` fetches.
                nullable: true
                type: string
              variants:
                description: >-
                  The measurements of each variant that has ended, over all its runs, for each
                  combination of parameters. At most 200 are listed, and `leafward report` prints
                  them all.
                items:
                  description: The measurements of one variant.
                  properties:
                    delayMs:
                      description: >-
                        The delay from the newest reading that caused an event to the event's arrival,
                        in milliseconds. The field is omitted if there were no events.
                      nullable: true
                      properties:
                        max:
                          default: 0.0
                          description: The longest delay.
                          format: double
                          type: number
                        p50:
                          default: 0.0
                          description: The median delay.
                          format: double
                          type: number
                        p90:
                          default: 0.0
                          description: The 90th percentile of the delay.
                          format: double
                          type: number
                        p99:
                          default: 0.0
                          description: The 99th percentile of the delay.
                          format: double
                          type: number
                      type: object
                    events:
                      default: 0
                      description: The number of events that reached the application.
                      format: int64
                      type: integer
                    lost:
                      default: 0
                      description: >-
                        The number of events that never reached the application, plus the number of
                        conclusions whose final state differs from that of a central evaluation.
                      format: int64
                      type: integer
                    meanMs:
                      description: The mean delay and its three parts, in milliseconds.
                      nullable: true
                      properties:
                        delay:
                          default: 0.0
                          description: The mean total delay.
                          format: double
                          type: number
                        idle:
                          default: 0.0
                          description: The mean time spent waiting in queues, or for a cut link to recover.
                          format: double
                          type: number
                        reasoning:
                          default: 0.0
                          description: The mean time spent evaluating rules.
                          format: double
                          type: number
                        transfer:
                          default: 0.0
                          description: The mean time from sending to receiving, summed over all hops.
                          format: double
                          type: number
                      type: object
                    missed:
                      description: >-
                        The number of raises that a central evaluation of the readings makes, and that
                        the application never saw.
                      format: int64
                      nullable: true
                      type: integer
                    parameters:
                      additionalProperties:
                        x-kubernetes-preserve-unknown-fields: true
                      description: The value of each parameter.
                      type: object
                    spurious:
                      description: >-
                        The number of raises that the application saw, and that a central evaluation
                        does not make.
                      format: int64
                      nullable: true
                      type: integer
                    uplinkBytes:
                      default: 0
                      description: The number of bytes that the root received over its links.
                      format: int64
                      type: integer
                    variant:
                      default: ""
                      description: The variant's name, such as `ADP`.
                      type: string
                  type: object
                type: array
            type: object
        required:
        - spec
        title: Scenario
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: analyses.leafward.dev
spec:
  group: leafward.dev
  names:
    categories:
    - leafward
    kind: Analysis
    plural: analyses
    shortNames:
    - lwanalysis
    singular: analysis
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.verdict
      name: Verdict
      type: string
    - jsonPath: .status.resultCount
      name: Results
      type: integer
    - jsonPath: .status.partial
      name: Partial
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Passed")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A search for a sequence of graph patterns in a trace, or a temporal-logic or
          SPARQL query over RDF or a trace. On a cluster it runs as a Job, once for each
          generation.
        properties:
          spec:
            description: The question to answer, and the input to answer it on.
            properties:
              graphSeq:
                description: A sequence of graph patterns to search for in a trace.
                nullable: true
                properties:
                  fold:
                    description: >-
                      If true, matches that differ only by a symmetry of the patterns are reported as
                      one match.
                    type: boolean
                  from:
                    description: >-
                      The time at which the search starts, on the trace's own clock, such as `60s`.
                      The default is the start of the trace.
                    x-kubernetes-preserve-unknown-fields: true
                  patterns:
                    description: The patterns, in the order in which they must occur.
                    items:
                      description: A graph pattern that must hold throughout one window of time.
                      properties:
                        attributes:
                          additionalProperties:
                            additionalProperties:
                              x-kubernetes-preserve-unknown-fields: true
                            type: object
                          description: "The attributes that each node must have, such as `{a: {group: \"?g\"}}`. An attribute that is not listed may have any value."
                          type: object
                        links:
                          description: >-
                            The links that must exist, each as `[a, b, label]`. The default label is
                            `linked`. All other pairs of nodes must be unlinked. The label `any` also matches an
                            unlinked pair.
                          items:
                            items:
                              title: name
                              x-kubernetes-int-or-string: true
                            maxItems: 3
                            minItems: 2
                            type: array
                          type: array
                        messages:
                          description: >-
                            Messages that must be sent within the window, in this order. If a pattern has
                            messages, each match gets a verdict.
                          items:
                            description: A message between two nodes. An omitted field matches any value.
                            properties:
                              attributes:
                                additionalProperties:
                                  x-kubernetes-preserve-unknown-fields: true
                                description: "The attributes that the message must have, such as `{rule: \"?r\"}`."
                                type: object
                              forbidden:
                                description: >-
                                  If true, this entry of `messages` must not be sent between the required
                                  messages before and after it.
                                type: boolean
                              from:
                                description: The node that sends the message.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              name:
                                description: The name of the message, such as `recall`.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              to:
                                description: The node that receives the message.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                            type: object
                          type: array
                        never:
                          description: Messages that must not be sent at any time in the window.
                          items:
                            description: A message between two nodes. An omitted field matches any value.
                            properties:
                              attributes:
                                additionalProperties:
                                  x-kubernetes-preserve-unknown-fields: true
                                description: "The attributes that the message must have, such as `{rule: \"?r\"}`."
                                type: object
                              forbidden:
                                description: >-
                                  If true, this entry of `messages` must not be sent between the required
                                  messages before and after it.
                                type: boolean
                              from:
                                description: The node that sends the message.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              name:
                                description: The name of the message, such as `recall`.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              to:
                                description: The node that receives the message.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                            type: object
                          type: array
                        nodes:
                          description: >-
                            The nodes that must be present. Different names stand for different nodes of
                            the trace, and a name stands for the same node in every pattern.
                          items:
                            title: name
                            x-kubernetes-int-or-string: true
                          type: array
                      required:
                      - nodes
                      type: object
                    minItems: 1
                    type: array
                  ranges:
                    additionalProperties:
                      format: double
                      type: number
                    description: "The radio range of each link label, such as `{safe: 140, near: 300}`, for traces of positions. A link gets the label with the smallest range that covers its length."
                    type: object
                  step:
                    description: >-
                      The interval at which the trace is sampled, such as `1s`. By default, each
                      change keeps its exact time.
                    x-kubernetes-preserve-unknown-fields: true
                  until:
                    description: >-
                      The time at which the search ends, on the trace's own clock, such as `900s`.
                      The default is the end of the trace.
                    x-kubernetes-preserve-unknown-fields: true
                required:
                - patterns
                type: object
              input:
                description: >-
                  The data that the Job reads. It is required on a cluster. `leafward analyze`
                  ignores it, and reads the files on its command line.
                nullable: true
                properties:
                  configMap:
                    description: >-
                      A ConfigMap in this namespace. A ConfigMap holds at most 1 MiB, so use gzip, a
                      volume or a URL for a larger input.
                    nullable: true
                    properties:
                      key:
                        description: The key to read. By default, every key is read as a separate file.
                        nullable: true
                        type: string
                      name:
                        description: The ConfigMap's name.
                        type: string
                    required:
                    - name
                    type: object
                  scenario:
                    description: >-
                      The name of a Scenario in this namespace, whose trace is the input. The
                      analysis waits for the Scenario to end.
                    nullable: true
                    type: string
                  url:
                    description: An `http://` or `https://` URL, which each pod fetches.
                    nullable: true
                    type: string
                  volume:
                    description: A PersistentVolumeClaim in this namespace, which is mounted read-only.
                    nullable: true
                    properties:
                      claimName:
                        description: The name of the PersistentVolumeClaim.
                        type: string
                      path:
                        description: The path of a file or a folder of files, relative to the root of the volume.
                        type: string
                    required:
                    - claimName
                    - path
                    type: object
                type: object
                x-kubernetes-validations:
                - message: give exactly one of scenario, configMap, volume and url
                  rule: "[has(self.scenario), has(self.configMap), has(self.volume), has(self.url)].exists_one(given, given)"
              maxResults:
                description: >-
                  The number of results after which the search stops and is marked as partial.
                  The default is 1,000,000.
                format: int64
                minimum: 1.0
                nullable: true
                type: integer
              maxSteps:
                description: >-
                  The number of steps in one pod after which the search stops and is marked as
                  partial. The default depends on the kind of question, and the message of a stopped
                  search states it.
                format: int64
                minimum: 1.0
                nullable: true
                type: integer
              parallelism:
                description: >-
                  The number of pods that share the search. The results do not depend on this
                  number. The default is 1.
                format: int64
                maximum: 64.0
                minimum: 1.0
                nullable: true
                type: integer
              placement:
                description: Scheduling constraints and resources for the Job's pods.
                nullable: true
                properties:
                  arch:
                    description: >-
                      The CPU architecture that the host must have, as in the label
                      kubernetes.io/arch, such as `amd64` or `arm64`.
                    nullable: true
                    type: string
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: The labels that the host must have, as in a Pod's `nodeSelector`.
                    type: object
                  resources:
                    description: The pod's resource requests and limits, as in a container's `resources`.
                    properties:
                      limits:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        description: "The maximum resources that the pod may use, such as `{memory: 128Mi}`."
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        description: "The resources that are reserved for the pod, such as `{cpu: 50m, memory: 32Mi}`."
                        type: object
                    type: object
                  tolerations:
                    description: The taints that the pod tolerates, as in a Pod's `tolerations`.
                    items:
                      description: >-
                        The pod this Toleration is attached to tolerates any taint that matches the
                        triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: >-
                            Effect indicates the taint effect to match. Empty means match all taint
                            effects. When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: >-
                            Key is the taint key that the toleration applies to. Empty means match all
                            taint keys. If the key is empty, operator must be Exists; this combination means to
                            match all values and all keys.
                          type: string
                        operator:
                          description: >-
                            Operator represents a key's relationship to the value. Valid operators are
                            Exists and Equal. Defaults to Equal. Exists is equivalent to wildcard for value, so
                            that a pod can tolerate all taints of a particular category.
                          type: string
                        tolerationSeconds:
                          description: >-
                            TolerationSeconds represents the period of time the toleration (which must be
                            of effect NoExecute, otherwise this field is ignored) tolerates the taint. By
                            default, it is not set, which means tolerate the taint forever (do not evict). Zero
                            and negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: >-
                            Value is the taint value the toleration matches to. If the operator is Exists,
                            the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                type: object
              prefixes:
                additionalProperties:
                  type: string
                description: >-
                  IRI prefixes for `temporal` and `sparql`, each without its colon. The prefixes
                  that the input declares can also be used, but these take precedence.
                type: object
              sparql:
                description: A SPARQL 1.1 query over the input.
                nullable: true
                type: string
              temporal:
                description: >-
                  A temporal-logic formula to check on the input's graph. If the formula has
                  placeholders, the analysis finds their values.
                nullable: true
                properties:
                  ctl:
                    description: A CTL formula, such as `AG (is lw:Raised -> EF is lw:Delivery)`.
                    nullable: true
                    type: string
                  follow:
                    description: >-
                      The predicates whose transitions are kept, together with the states that they
                      touch. By default, all transitions are kept.
                    items:
                      type: string
                    type: array
                  ltl:
                    description: An LTL formula, such as `F ex:goal`.
                    nullable: true
                    type: string
                  stl:
                    description: >-
                      A formula in the notation of the ScaleSem paper, such as `Eventually (ex:book
                      -> Next ?x)`.
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give exactly one of ctl, ltl and stl
                  rule: "[has(self.ctl), has(self.ltl), has(self.stl)].exists_one(given, given)"
            type: object
            x-kubernetes-validations:
            - message: give exactly one of graphSeq, temporal and sparql
              rule: "[has(self.graphSeq), has(self.temporal), has(self.sparql)].exists_one(given, given)"
          status:
            default:
              observedGeneration: -1
            description: The progress and the results of the analysis.
            nullable: true
            properties:
              completionTime:
                description: The time at which the Job ended.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: >-
                  The `Passed` condition is true once the search has ended without a failed
                  verdict. Otherwise, its message gives the cause.
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failedCount:
                default: 0
                description: The number of results whose verdict is a failure.
                format: int64
                type: integer
              firstResults:
                description: >-
                  The first ten results, as the JSON lines that `leafward analyze -o json`
                  prints. The list ends before the first result that is larger than 4 KiB.
                items:
                  type: string
                type: array
              limit:
                description: A description of the limit at which the search stopped.
                nullable: true
                type: string
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                nullable: true
                type: integer
              partial:
                default: false
                description: >-
                  Whether the search stopped at a limit. The results that it found until then are
                  kept.
                type: boolean
              phase:
                description: >-
                  The phase is `Succeeded` once the search has ended without a failed verdict. It
                  is `Failed` if a verdict failed, or if the search could not run.
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                - null
                nullable: true
                type: string
              resultCount:
                default: 0
                description: The number of matches, solutions or verdicts.
                format: int64
                type: integer
              startTime:
                description: The time at which the Job started.
                format: date-time
                nullable: true
                type: string
              stored:
                description: >-
                  The name of the ConfigMap that lists the stored results, which `leafward
                  report` prints.
                nullable: true
                type: string
              verdict:
                description: >-
                  The verdict of a formula without placeholders, of an ASK query, or of patterns
                  with messages. It is `Unknown` if the search reached a limit first, or if there
                  was no match to check.
                enum:
                - Holds
                - Fails
                - Unknown
                - null
                nullable: true
                type: string
              warnings:
                description: >-
                  Likely mistakes, such as a term that does not occur in the input. At most 20
                  are listed.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        title: Analysis
        type: object
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
