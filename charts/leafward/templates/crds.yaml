{{- /* Written by `cargo xtask generate` from the types in api/. Do not edit. */}}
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
            description: The nodes, their sensors, and the facts that rules can rely on.
            properties:
              context:
                description: What does not change, in Turtle. Every rule sees it.
                nullable: true
                type: string
              contextFrom:
                description: ConfigMaps in this namespace that hold more of the context, in Turtle.
                items:
                  description: Turtle in a ConfigMap.
                  properties:
                    key:
                      description: The key to read. By default every key is read, each as a document of its own.
                      nullable: true
                      type: string
                    name:
                      description: The ConfigMap's name.
                      type: string
                  required:
                  - name
                  type: object
                type: array
              nodes:
                description: The tree. Exactly one node, the root, has no parent.
                items:
                  description: "A gateway: it takes its sensors' readings and runs the rules that reach it."
                  properties:
                    broker:
                      description: The MQTT broker from which the node reads those of its sensors that have `mqtt`.
                      nullable: true
                      properties:
                        secretRef:
                          description: A Secret with any of `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: "`mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS."
                          type: string
                      required:
                      - url
                      type: object
                    maxRules:
                      description: >-
                        The most rules that this node evaluates. Those that do not fit run further up.
                        By default there is no limit.
                      format: int64
                      minimum: 0.0
                      nullable: true
                      type: integer
                    name:
                      description: Unique in the topology. At most 63 lower-case letters, digits and hyphens.
                      maxLength: 63
                      type: string
                    parent:
                      description: The name of the node above. Only the root leaves it out.
                      nullable: true
                      type: string
                    placement:
                      description: Where the node's pod may run. It has no effect without a cluster.
                      nullable: true
                      properties:
                        arch:
                          description: "The host's processor, as in the label kubernetes.io/arch: `amd64` or `arm64`, say."
                          nullable: true
                          type: string
                        nodeSelector:
                          additionalProperties:
                            type: string
                          description: Labels that the host must have, as in a Pod.
                          type: object
                        resources:
                          description: The pod's requests and limits, as in a container.
                          properties:
                            limits:
                              additionalProperties:
                                x-kubernetes-preserve-unknown-fields: true
                              description: "The most that the pod may use, such as `{memory: 128Mi}`."
                              type: object
                            requests:
                              additionalProperties:
                                x-kubernetes-preserve-unknown-fields: true
                              description: "What is reserved for the pod, such as `{cpu: 50m, memory: 32Mi}`."
                              type: object
                          type: object
                        tolerations:
                          description: Taints that the host may have, as in a Pod.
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
                              The sensor's node, or one above it. Readings never leave that node's subtree,
                              and a rule that would need them elsewhere is refused.
                            nullable: true
                            type: string
                          feature:
                            description: "The thing observed: a prefixed name such as `f:hall`, or a full IRI."
                            type: string
                          maxAge:
                            description: >-
                              How long a reading stays current, such as `5m`. By default it stays until the
                              next one.
                            nullable: true
                            x-kubernetes-int-or-string: true
                          missing:
                            description: >-
                              Numbers, strings or booleans that mean "no reading", such as `[-200,
                              unavailable]`.
                            items:
                              x-kubernetes-preserve-unknown-fields: true
                            type: array
                          mqtt:
                            description: Where the readings are on the node's broker.
                            nullable: true
                            properties:
                              time:
                                description: "A JSON pointer to the reading's time: RFC 3339, or a count since 1970. By default a reading has the time of its arrival."
                                nullable: true
                                type: string
                              topic:
                                description: The topic, such as `zigbee2mqtt/hall`. It may have the wildcards `+` and `#`.
                                type: string
                              value:
                                description: >-
                                  A JSON pointer to the value, such as `/temperature`. By default the whole
                                  payload is the value, or is SenML.
                                nullable: true
                                type: string
                            required:
                            - topic
                            type: object
                          name:
                            description: The name that readings are sent under. Unique in the whole topology.
                            type: string
                          property:
                            description: "What is measured: a prefixed name such as `f:temperature`, or a full IRI."
                            type: string
                          recordedAs:
                            description: The sensor's name in recordings, if that differs from `name`.
                            nullable: true
                            type: string
                          type:
                            default: number
                            description: "What readings are converted to: number (xsd:double), integer, boolean or string."
                            enum:
                            - number
                            - integer
                            - boolean
                            - string
                            type: string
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
                description: "Prefixes for the context, the sensors and the rules, each without its colon, as in `f: \"https://example.org/factory#\"`. rdf, rdfs, xsd and sosa are built in."
                type: object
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
            description: What the operator last saw of the topology.
            nullable: true
            properties:
              conditions:
                description: "`Ready` is true when every node is running with this spec. Otherwise its message gives the cause, and `Reconciling` or `Stalled` is true."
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
                description: How many nodes the tree has.
                format: int64
                type: integer
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                nullable: true
                type: integer
              readyNodeCount:
                default: 0
                description: How many of the nodes are ready.
                format: int64
                type: integer
              sensorCount:
                default: 0
                description: How many sensors the tree has.
                format: int64
                type: integer
              troubles:
                description: >-
                  Disks that are full or damaged, uplinks that have dropped events, brokers that
                  are out of reach, and sensors whose messages were refused. At most 20 are listed.
                items:
                  description: What is, or was, wrong with a broker, a sensor's messages or a sink.
                  properties:
                    cause:
                      default: ""
                      description: The last cause.
                      type: string
                    count:
                      default: 0
                      description: >-
                        The messages refused, or the events dropped, since the node's agent started. It
                        may lag by ten minutes.
                      format: int64
                      type: integer
                    node:
                      default: ""
                      description: The node that has the trouble.
                      type: string
                    ongoing:
                      default: false
                      description: Whether the broker, sink or disk is still out of use.
                      type: boolean
                    subject:
                      default: ""
                      description: The broker, sensor, sink, disk or uplink concerned.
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
            description: What to conclude, from what, and in which topology.
            properties:
              construct:
                description: >-
                  A SPARQL 1.1 CONSTRUCT query, which may use the Topology's prefixes. Each
                  distinct binding of the template's variables is one conclusion.
                nullable: true
                type: string
              delivery:
                default: direct
                description: "How a subscriber gets the events: `direct` from the node that concludes, `viaRoot` from the root, to which that node sends them straight, or `hopByHop` from the root, through every node between."
                enum:
                - direct
                - viaRoot
                - hopByHop
                type: string
              for:
                description: >-
                  How long a conclusion must hold without a break before it is raised, such as
                  `30s`. By default it is raised at once.
                nullable: true
                x-kubernetes-int-or-string: true
              shacl:
                description: "In place of `construct`: Turtle with SHACL-AF rules, or with a whole EDR envelope, which brings its own strategy. It may use the Topology's prefixes."
                nullable: true
                type: string
              sinks:
                description: >-
                  Webhooks and MQTT topics that get the events, in order and at least once. Under
                  `direct` the node that concludes calls them, and otherwise the root.
                items:
                  description: Where events go. Give exactly one of `webhook` and `mqtt`.
                  properties:
                    mqtt:
                      description: Publishes each event as JSON, with QoS 1.
                      nullable: true
                      properties:
                        secretRef:
                          description: A Secret with any of `username`, `password`, `ca.crt`, `tls.crt` and `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        topic:
                          description: The topic to publish to, such as `alarms/cold-chain`.
                          type: string
                        url:
                          description: "`mqtt://HOST[:PORT]`, or `mqtts://HOST[:PORT]` for TLS."
                          type: string
                      required:
                      - topic
                      - url
                      type: object
                    webhook:
                      description: POSTs one event, or an array of them, as JSON.
                      nullable: true
                      properties:
                        secretRef:
                          description: >-
                            A Secret with any of `token`, `username`, `password`, `ca.crt`, `tls.crt` and
                            `tls.key`.
                          nullable: true
                          properties:
                            name:
                              description: The Secret's name.
                              type: string
                          required:
                          - name
                          type: object
                        url:
                          description: An `http://` or `https://` URL.
                          type: string
                      required:
                      - url
                      type: object
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of webhook and mqtt
                    rule: has(self.webhook) != has(self.mqtt)
                type: array
              strategy:
                default: complete
                description: "Where conclusions are evaluated: `complete`, each on the lowest node that sees all that can influence it; `lowest`, on the lowest nodes that produce every kind of reading that the rule uses, which can miss conclusions; or `central`, all on the root."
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
                  How far back the rule sees readings as sosa:Observations, such as `10m`. By
                  default it sees only the current ones.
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
            description: What the operator last saw of the rule.
            nullable: true
            properties:
              conditions:
                description: "`Ready` is true when this version of the rule is running. Otherwise its message gives the cause, and `Reconciling` or `Stalled` is true."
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
              runsOn:
                default: ""
                description: "`nodes`, shortened to fit a column."
                type: string
              troubles:
                description: Sinks that are out of reach, or that have dropped events. At most 20 are listed.
                items:
                  description: What is, or was, wrong with a broker, a sensor's messages or a sink.
                  properties:
                    cause:
                      default: ""
                      description: The last cause.
                      type: string
                    count:
                      default: 0
                      description: >-
                        The messages refused, or the events dropped, since the node's agent started. It
                        may lag by ten minutes.
                      format: int64
                      type: integer
                    node:
                      default: ""
                      description: The node that has the trouble.
                      type: string
                    ongoing:
                      default: false
                      description: Whether the broker, sink or disk is still out of use.
                      type: boolean
                    subject:
                      default: ""
                      description: The broker, sensor, sink, disk or uplink concerned.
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
            description: The load, the faults and the expectations of an experiment.
            properties:
              applicationAt:
                description: The node where the events are wanted. By default the root.
                nullable: true
                type: string
              clocks:
                description: Nodes whose clocks are to be wrong.
                items:
                  description: A clock that is wrong.
                  properties:
                    node:
                      description: The node that has it.
                      type: string
                    skew:
                      description: How far it is ahead, such as `300ms`, or behind, such as `-300ms`.
                      x-kubernetes-int-or-string: true
                  required:
                  - node
                  - skew
                  type: object
                maxItems: 10000
                type: array
              compare:
                description: >-
                  The EDR paper's mechanisms to run, each as a variant that sets every rule's
                  strategy and delivery. CIR is `central` with `hopByHop`, and CDR with `viaRoot`.
                  CIP, CDP and ADP are distributed, with `hopByHop`, `viaRoot` and `direct`. By
                  default the rules run as they are written.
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
                description: Faults and moves, each at its time in every run.
                items:
                  description: Something that happens to the tree.
                  properties:
                    at:
                      description: When, from the start of the run, such as `60s`.
                      x-kubernetes-int-or-string: true
                    cut:
                      description: The node whose uplink is cut.
                      nullable: true
                      type: string
                    for:
                      description: >-
                        How long it lasts, such as `20s`. By default a cut or an unplugged sensor lasts
                        to the end of the workload, and a killed agent starts again at once. A move is
                        for good.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    kill:
                      description: The node whose agent is killed, and then started again.
                      nullable: true
                      type: string
                    move:
                      description: The node that gets another parent, together with all below it.
                      nullable: true
                      type: string
                    to:
                      description: The new parent, for `move`.
                      nullable: true
                      type: string
                    unplug:
                      description: The sensor that stops sending.
                      nullable: true
                      type: string
                  required:
                  - at
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of cut, kill, move and unplug
                    rule: "[has(self.cut), has(self.kill), has(self.move), has(self.unplug)].exists_one(given, given)"
                  - message: move names a node and to its new parent; give both or neither
                    rule: has(self.move) == has(self.to)
                maxItems: 1000
                type: array
              expect:
                description: >-
                  Upper bounds that every variant must keep. Each of them fails if there were no
                  events.
                nullable: true
                properties:
                  lost:
                    description: >-
                      On the events that never reached the application, plus the conclusions that end
                      up other than a central evaluation's.
                    format: int64
                    minimum: 0.0
                    nullable: true
                    type: integer
                  max:
                    description: On the longest delay.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  p50:
                    description: On the median delay, such as `100ms`.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  p90:
                    description: On the delay that nine in ten events keep.
                    nullable: true
                    x-kubernetes-int-or-string: true
                  p99:
                    description: On the delay that 99 in 100 events keep.
                    nullable: true
                    x-kubernetes-int-or-string: true
                type: object
              links:
                description: >-
                  Uplinks to slow down, each way. The agents emulate them, and need no privileges
                  for it.
                items:
                  description: A node's uplink.
                  properties:
                    bandwidth:
                      description: >-
                        Bits each second, each way, such as `64kbit` or `10Mbit`. By default there is
                        no limit.
                      nullable: true
                      type: string
                    jitter:
                      description: How much the latency varies, such as `2ms`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    latency:
                      description: What each message waits, each way, such as `20ms`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    node:
                      description: The node at the lower end. The link goes with it if it moves.
                      type: string
                  required:
                  - node
                  type: object
                maxItems: 10000
                type: array
              repeat:
                description: How many runs each variant gets. By default one.
                format: int64
                maximum: 100.0
                minimum: 1.0
                nullable: true
                type: integer
              seed:
                description: The same seed gives the same readings. By default it is 0.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              topology:
                description: The name of a Topology in this namespace.
                type: string
              workload:
                description: >-
                  The readings to send. A sensor that several entries select follows the last of
                  them.
                items:
                  description: Generated readings for some sensors, or a recording.
                  properties:
                    chance:
                      description: How likely a reading is to be true, or 1, rather than false, or 0.
                      format: double
                      maximum: 1.0
                      minimum: 0.0
                      nullable: true
                      type: number
                    configMap:
                      description: >-
                        The ConfigMap that holds the recording under its file name, as `kubectl create
                        configmap NAME --from-file FILE` puts it. A cluster needs it. Without one, it is
                        read if it is among the manifests.
                      nullable: true
                      type: string
                    dateOrder:
                      description: "The order of day and month, for a recording that leaves it open: `dmy`, `mdy` or `ymd`."
                      nullable: true
                      type: string
                    decimalMark:
                      description: "The decimal mark, for a recording that leaves it open: `point` or `comma`."
                      nullable: true
                      type: string
                    every:
                      description: The time between two readings of each selected sensor, such as `2s`.
                      nullable: true
                      x-kubernetes-int-or-string: true
                    oneOf:
                      description: Values drawn evenly from a list, such as `[open, closed]`.
                      items:
                        x-kubernetes-preserve-unknown-fields: true
                      type: array
                    property:
                      description: "Selects every sensor of this property: a prefixed name such as `f:temperature`, or a full IRI."
                      nullable: true
                      type: string
                    recording:
                      description: >-
                        A file of readings, as `leafward replay` takes them. Its path starts at the
                        manifest's folder.
                      nullable: true
                      type: string
                    sensor:
                      description: Selects the sensor of this name.
                      nullable: true
                      type: string
                    speed:
                      description: "How fast the recording is played: 60 is a minute each second. By default 1."
                      format: double
                      nullable: true
                      type: number
                    timeUnit:
                      description: "What recorded times that are plain numbers count: `s`, `ms`, `us`, `ns` or `spreadsheet`. By default it goes by their size."
                      nullable: true
                      type: string
                    timeZone:
                      description: >-
                        The zone of recorded times that name none, such as `Europe/Paris`. By default
                        UTC.
                      nullable: true
                      type: string
                    uniform:
                      description: Values drawn evenly between two numbers, such as `[0, 10]`.
                      items:
                        format: double
                        type: number
                      maxItems: 2
                      minItems: 2
                      nullable: true
                      type: array
                  type: object
                  x-kubernetes-validations:
                  - message: give exactly one of property, sensor and recording
                    rule: "[has(self.property), has(self.sensor), has(self.recording)].exists_one(given, given)"
                  - message: "say with every how often a reading is sent, as in every: 2s"
                    rule: has(self.recording) || has(self.every)
                  - message: give exactly one of uniform, chance and oneOf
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
            description: How far the experiment is, and what it measured.
            nullable: true
            properties:
              completionTime:
                description: When the last run ended.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: "`Passed` is true once every expectation is met. Otherwise its message gives the figure or the cause."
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
                description: "`Succeeded` once every run has ended and met the expectations. `Failed` if one was missed, or if the runs could not be made."
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                - null
                nullable: true
                type: string
              progress:
                description: How far the runs are.
                type: string
              startTime:
                description: When the first run started.
                format: date-time
                nullable: true
                type: string
              stored:
                description: >-
                  The ConfigMap that lists the stored report and trace, which `leafward report`
                  fetches.
                nullable: true
                type: string
              variants:
                description: The figures of each variant that has ended, over all its runs.
                items:
                  description: One variant's figures.
                  properties:
                    delayMs:
                      description: >-
                        The delay from the newest reading behind an event to its arrival, in
                        milliseconds. It is left out if there were no events.
                      nullable: true
                      properties:
                        max:
                          default: 0.0
                          description: The longest.
                          format: double
                          type: number
                        p50:
                          default: 0.0
                          description: The median.
                          format: double
                          type: number
                        p90:
                          default: 0.0
                          description: What nine in ten events kept.
                          format: double
                          type: number
                        p99:
                          default: 0.0
                          description: What 99 in 100 events kept.
                          format: double
                          type: number
                      type: object
                    events:
                      default: 0
                      description: How many events reached the application.
                      format: int64
                      type: integer
                    lost:
                      default: 0
                      description: >-
                        The events that never did, plus the conclusions that ended up other than a
                        central evaluation's.
                      format: int64
                      type: integer
                    meanMs:
                      description: The mean delay and its three parts, in milliseconds.
                      nullable: true
                      properties:
                        delay:
                          default: 0.0
                          description: The whole.
                          format: double
                          type: number
                        idle:
                          default: 0.0
                          description: Waiting, in queues and through cuts.
                          format: double
                          type: number
                        reasoning:
                          default: 0.0
                          description: Evaluating rules.
                          format: double
                          type: number
                        transfer:
                          default: 0.0
                          description: From send to receive, over all hops.
                          format: double
                          type: number
                      type: object
                    uplinkBytes:
                      default: 0
                      description: The bytes that the root's links carried towards it.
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
            description: A question, and what to ask it of.
            properties:
              graphSeq:
                description: Finds where a trace goes through a sequence of graph patterns.
                nullable: true
                properties:
                  fold:
                    description: >-
                      Gives one match for each set of matches that differ only by a symmetry of the
                      patterns.
                    type: boolean
                  from:
                    description: >-
                      Where the search starts on the trace's own clock, such as `60s`. By default at
                      its beginning.
                    x-kubernetes-preserve-unknown-fields: true
                  patterns:
                    description: The sequence.
                    items:
                      description: What holds throughout one window of time.
                      properties:
                        attributes:
                          additionalProperties:
                            additionalProperties:
                              x-kubernetes-preserve-unknown-fields: true
                            type: object
                          description: "By node, the attributes that it must have, such as `{a: {group: \"?g\"}}`. The rest are wildcards."
                          type: object
                        links:
                          description: >-
                            Links as `[a, b, label]`; the label is `linked` if it is left out. All other
                            pairs must be unlinked, and `any` matches that too.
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
                            Messages that must be sent within the window, in this order. With them, each
                            match gets a verdict.
                          items:
                            description: A message between two nodes. What is left out matches anything.
                            properties:
                              attributes:
                                additionalProperties:
                                  x-kubernetes-preserve-unknown-fields: true
                                description: "The attributes that it must have, such as `{rule: \"?r\"}`."
                                type: object
                              forbidden:
                                description: "In `messages`: it must not be sent between the required messages before and after it."
                                type: boolean
                              from:
                                description: The node that sends it.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              name:
                                description: Its name, such as `recall`.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              to:
                                description: The node that gets it.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                            type: object
                          type: array
                        never:
                          description: Messages that must not be sent anywhere in the window.
                          items:
                            description: A message between two nodes. What is left out matches anything.
                            properties:
                              attributes:
                                additionalProperties:
                                  x-kubernetes-preserve-unknown-fields: true
                                description: "The attributes that it must have, such as `{rule: \"?r\"}`."
                                type: object
                              forbidden:
                                description: "In `messages`: it must not be sent between the required messages before and after it."
                                type: boolean
                              from:
                                description: The node that sends it.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              name:
                                description: Its name, such as `recall`.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                              to:
                                description: The node that gets it.
                                nullable: true
                                title: name
                                x-kubernetes-int-or-string: true
                            type: object
                          type: array
                        nodes:
                          description: >-
                            The nodes that are present. Each name stands for another node of the trace, the
                            same one in every pattern.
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
                    description: "For traces of positions: each label's radio range, such as `{safe: 140, near: 300}`. A link gets the smallest range that covers it."
                    type: object
                  step:
                    description: >-
                      Samples the trace this often, such as `1s`. By default each change has its
                      exact time.
                    x-kubernetes-preserve-unknown-fields: true
                  until:
                    description: >-
                      Where the search ends on the trace's own clock, such as `900s`. By default at
                      its end.
                    x-kubernetes-preserve-unknown-fields: true
                required:
                - patterns
                type: object
              input:
                description: >-
                  What the Job reads. A cluster needs it; `leafward analyze` reads the files that
                  it is given instead.
                nullable: true
                properties:
                  configMap:
                    description: >-
                      A ConfigMap in this namespace, which holds at most 1 MiB. For more, use gzip, a
                      volume or a URL.
                    nullable: true
                    properties:
                      key:
                        description: The key to read. By default every key is read, each as a file of its own.
                        nullable: true
                        type: string
                      name:
                        description: The ConfigMap's name.
                        type: string
                    required:
                    - name
                    type: object
                  scenario:
                    description: The trace of this Scenario, in this namespace. The analysis waits for it to end.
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
                        description: The claim's name.
                        type: string
                      path:
                        description: A file, or a folder of files, from the top of the volume.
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
                  The search stops after this many results, and says that it is partial. By
                  default 1,000,000.
                format: int64
                minimum: 1.0
                nullable: true
                type: integer
              maxSteps:
                description: >-
                  The search stops after this much work in one pod, and says that it is partial.
                  Its message gives the default.
                format: int64
                minimum: 1.0
                nullable: true
                type: integer
              parallelism:
                description: >-
                  How many pods share the search. They give the same results as one, which is the
                  default.
                format: int64
                maximum: 64.0
                minimum: 1.0
                nullable: true
                type: integer
              placement:
                description: Where the Job's pods may run.
                nullable: true
                properties:
                  arch:
                    description: "The host's processor, as in the label kubernetes.io/arch: `amd64` or `arm64`, say."
                    nullable: true
                    type: string
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Labels that the host must have, as in a Pod.
                    type: object
                  resources:
                    description: The pod's requests and limits, as in a container.
                    properties:
                      limits:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        description: "The most that the pod may use, such as `{memory: 128Mi}`."
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-preserve-unknown-fields: true
                        description: "What is reserved for the pod, such as `{cpu: 50m, memory: 32Mi}`."
                        type: object
                    type: object
                  tolerations:
                    description: Taints that the host may have, as in a Pod.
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
                  Prefixes for `temporal` and `sparql`, each without its colon. They win over the
                  input's own, which serve too.
                type: object
              sparql:
                description: A SPARQL 1.1 query over the input.
                nullable: true
                type: string
              temporal:
                description: Checks a formula on the input's graph, or finds the values of its placeholders.
                nullable: true
                properties:
                  ctl:
                    description: In CTL, such as `AG (is lw:Raised -> EF is lw:Delivery)`.
                    nullable: true
                    type: string
                  follow:
                    description: >-
                      Keeps only these predicates' transitions, and the states that they touch. By
                      default all are kept.
                    items:
                      type: string
                    type: array
                  ltl:
                    description: In LTL, such as `F ex:goal`.
                    nullable: true
                    type: string
                  stl:
                    description: In the ScaleSem paper's wording, such as `Eventually (ex:book -> Next ?x)`.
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
            description: How far the analysis is, and what it found.
            nullable: true
            properties:
              completionTime:
                description: When the Job ended.
                format: date-time
                nullable: true
                type: string
              conditions:
                description: "`Passed` is true once the search has ended with no failed verdict. Otherwise its message gives the cause."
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
                description: How many of them fail.
                format: int64
                type: integer
              firstResults:
                description: >-
                  The first ten results, as the lines of JSON that `leafward analyze -o json`
                  prints. A line of over 4 KiB ends the list.
                items:
                  type: string
                type: array
              limit:
                description: Which limit that was.
                nullable: true
                type: string
              observedGeneration:
                description: The `metadata.generation` that this status describes.
                format: int64
                nullable: true
                type: integer
              partial:
                default: false
                description: Whether the search stopped at a limit. What it had found is kept.
                type: boolean
              phase:
                description: "`Succeeded` once the search has ended with no failed verdict. `Failed` if there was one, or if the search could not be made."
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
                description: How many matches, solutions or verdicts there are.
                format: int64
                type: integer
              startTime:
                description: When the Job started.
                format: date-time
                nullable: true
                type: string
              stored:
                description: The ConfigMap that lists the stored results, which `leafward report` prints.
                nullable: true
                type: string
              verdict:
                description: >-
                  For a formula with no placeholder, an ASK query, and patterns with messages.
                  `Unknown` if a limit came first, or if no match was there to judge.
                enum:
                - Holds
                - Fails
                - Unknown
                - null
                nullable: true
                type: string
              warnings:
                description: >-
                  What may be a slip, such as a term that is not in the input. At most 20 are
                  listed.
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
