# Written by `cargo xtask generate` from the types in api/. Do not edit.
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
