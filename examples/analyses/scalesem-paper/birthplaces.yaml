apiVersion: leafward.dev/v1alpha1
kind: Analysis
metadata: {name: authors-have-birthplaces}
spec:
  temporal:
    ctl: AG AX[lib:writtenBy] EX[lib:bornIn] true
