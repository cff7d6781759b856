# A rule goes from one agent to its neighbour. It must be recalled first, and the new agent may start
# only once the old one has said that it is done. The old one makes none of its events afterwards.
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
