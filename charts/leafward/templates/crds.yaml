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
                          description: The agent's requests and limits, as in a container.
                          properties:
                            limits:
                              additionalProperties:
                                x-kubernetes-preserve-unknown-fields: true
                              description: "The most that the agent may use, such as `{memory: 128Mi}`."
                              type: object
                            requests:
                              additionalProperties:
                                x-kubernetes-preserve-unknown-fields: true
                              description: "What is reserved for the agent, such as `{cpu: 50m, memory: 32Mi}`."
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
                type: array
              prefixes:
                additionalProperties:
                  type: string
                description: "Prefixes for the context, the sensors and the rules, each without its colon, as in `f: \"https://example.org/factory#\"`. rdf, rdfs, xsd and sosa are built in."
                type: object
            required:
            - nodes
            type: object
          status:
            description: What the operator last saw of the topology.
            nullable: true
            properties:
              conditions:
                description: "`Ready` is true when every node is running with this spec. Otherwise its message gives the cause."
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
          status:
            description: What the operator last saw of the rule.
            nullable: true
            properties:
              conditions:
                description: "`Ready` is true when this version of the rule is running. Otherwise its message gives the cause."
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
            type: object
        required:
        - spec
        title: Rule
        type: object
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
