# Written by `cargo xtask generate` from the types in crates/api/. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
