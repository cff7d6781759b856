# Written by `cargo xtask generate` from the types in crates/api/. Do not edit.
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
