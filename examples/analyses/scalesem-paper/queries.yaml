# The three queries of the ScaleSem paper's section V, and the first query again in SPARQL.
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: about-the-novel}
spec:
  temporal:
    stl: Eventually (lib:ninety-three -> Next ?x)
---
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: about-the-novel-in-sparql}
spec:
  sparql: SELECT ?x { lib:ninety-three ?p ?x } ORDER BY ?p
---
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: who-was-born-there}
spec:
  temporal:
    stl: Eventually (?x -> Next lib:besançon & ?x -> Next "1802-02-26")
---
# This query claims that there is no path, so that its counterexample shows the path. The exit status is 1.
apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: no-path-to-the-town}
spec:
  temporal:
    stl: "! Eventually (lib:ninety-three -> Next Next lib:besançon)"
