# Written by `cargo xtask generate` from the types in api/. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
