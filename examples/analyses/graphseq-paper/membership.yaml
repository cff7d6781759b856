# The messages of the GraphSeq paper's Figure 1. The protocol fails if n2 tells n1 the address of its
# leader before n4 has told n2 that their group has split.
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: split-before-merge}
spec:
  graphSeq:
    patterns:
      - nodes: [n1, n2, n3, n4]
        links: [[n2, n4, safe], [n2, n3, safe], [n1, n2, near], [n3, n4, near]]
      - nodes: [n1, n2, n3, n4]
        links: [[n2, n4, near], [n2, n3, safe], [n1, n2, safe], [n3, n4, near]]
        messages:
          - {from: n2, to: n4, name: hello}
          - {from: n2, to: n1, name: LeaderAddress, forbidden: true}
          - {from: n4, to: n2, name: GroupChange}
