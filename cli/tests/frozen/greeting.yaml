apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: greeting}
spec:
  graphSeq:
    patterns:
      - {nodes: [a, b], attributes: {a: {role: "?r"}}}
      - nodes: [a, b]
        links: [[a, b]]
        messages: [{from: a, to: b, name: hello}]
        never: [{name: reset}]
