# Written by `cargo xtask generate` from the types in crates/api/. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
