# Finds a rule that moves from an old agent to a new one. The new agent must recall the rule first, and may
# start it only after the old agent has answered `done`. The old agent must not produce the rule's events afterwards.
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: handover}
spec:
  input: {scenario: move-the-store}
  graphSeq:
    patterns:
      - nodes: [old, new]
        links: [[old, new]]
        attributes: {old: {rule: "?rule"}, new: {rule: "!?rule"}}
        messages: [{from: new, to: old, name: recall, attributes: {rule: "?rule"}}]
      - nodes: [old, new]
        links: [[old, new]]
        attributes: {old: {rule: "!?rule"}, new: {rule: "!?rule"}}
        messages:
          - {from: new, to: old, name: plan}
          - {from: old, to: new, name: done}
      - nodes: [old, new]
        links: [[old, new]]
        attributes: {old: {rule: "!?rule"}, new: {rule: "?rule"}}
        never: [{from: old, name: event, attributes: {rule: "?rule"}}]
---
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: all-delivered}
spec:
  input: {scenario: move-the-store}
  temporal:
    ctl: AG (is lw:Raised -> EF is lw:Delivery)
