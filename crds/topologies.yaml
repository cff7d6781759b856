# Written by `cargo xtask generate` from the types in api/. Do not edit.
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
