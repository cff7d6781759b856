# The GraphSeq paper's group membership scenario, as its text describes it. n2 moves out of n4's safe
# range and into n1's, which breaks the chain of safe links from n4 to n3.
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: split-and-merge}
spec:
  graphSeq:
    ranges: {safe: 140, near: 300}
    step: 1s
    patterns:
      - nodes: [n1, n2, n3, n4]
        links: [[n2, n4, safe], [n2, n3, safe], [n1, n2, near], [n3, n4, near], [n1, n3, any], [n1, n4, any]]
      - nodes: [n1, n2, n3, n4]
        links: [[n2, n4, near], [n2, n3, safe], [n1, n2, safe], [n3, n4, near], [n1, n3, any], [n1, n4, any]]
---
# The variant in the paper's Figure 8: n1 is absent at first, and wakes up beside n2.
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: split-and-wake-up}
spec:
  graphSeq:
    ranges: {safe: 140, near: 300}
    step: 1s
    patterns:
      - nodes: [n2, n3, n4]
        links: [[n2, n4, safe], [n2, n3, safe], [n3, n4, near]]
      - nodes: [n1, n2, n3, n4]
        links: [[n2, n4, near], [n2, n3, safe], [n1, n2, safe], [n3, n4, near], [n1, n3, any], [n1, n4, any]]
