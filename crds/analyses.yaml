# Written by `cargo xtask generate` from the types in crates/api/. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
