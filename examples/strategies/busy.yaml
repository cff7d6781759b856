# A rule whose strategy places it by load and by link quality. See docs/guides/strategies.md.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: farm
spec:
  # The nodes measure their load and their uplinks. At 100%, only the strategy acts on that.
  balance: {maxLoad: 100%}
  prefixes:
    f: "https://example.org/farm#"
    edr: "https://w3id.org/laas-iot/edr#"
    lmu: "https://w3id.org/laas-iot/lmu#"
    sh: "http://www.w3.org/ns/shacl#"
  nodes:
    - name: farm
    - name: barn
      parent: farm
      sensors:
        - {name: barn-temperature, feature: "f:barn", property: "f:temperature"}
    - name: meadow
      parent: farm
      sensors:
        - {name: meadow-temperature, feature: "f:meadow", property: "f:temperature"}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata:
  name: frost
spec:
  topology: farm
  shacl: |
    f:frostRule
      edr:hasDeductionShape f:core ;
      edr:hasTransferShape f:transfer ;
      edr:hasApplyShape f:activation .

    f:core a sh:NodeShape ;
      sh:targetSubjectsOf f:temperature ;
      sh:rule [ a sh:SPARQLRule ; sh:construct """
        CONSTRUCT { $this a f:Frosty } WHERE { $this f:temperature ?t FILTER(?t < 0) }""" ] .

    f:transfer a sh:NodeShape ;
      sh:targetClass lmu:HostNode ;
      sh:rule [ a sh:SPARQLRule ; sh:construct """
        CONSTRUCT { f:frostRule edr:transferableTo ?child }
        WHERE {
          $this lmu:hasDownstreamNode ?child . ?child lmu:reasoningNode true .
          FILTER NOT EXISTS {
            ?child lw:load ?load ; lw:uplinkDelay ?delay FILTER(?load >= 0.5 && ?delay <= 0.1)
          }
        }""" ] .

    f:activation a sh:NodeShape ;
      sh:targetClass lmu:HostNode ;
      sh:rule [ a sh:SPARQLRule ; sh:construct """
        CONSTRUCT {
          f:frostRule edr:isRuleActive true .
          [] rdf:subject $this ; rdf:predicate edr:isInterestedIn ; rdf:object f:temperature ;
            edr:announceTo ?provider .
        }
        WHERE {
          $this lmu:hasDownstreamNode ?provider . ?provider edr:producesDataOn f:temperature .
          FILTER(EXISTS { ?provider lmu:reasoningNode false } || EXISTS {
            ?provider lw:load ?load ; lw:uplinkDelay ?delay FILTER(?load >= 0.5 && ?delay <= 0.1)
          })
        }""" ] .
---
# Both gateways are twenty times slower for one minute. The meadow is behind a satellite link.
apiVersion: leafward.dev/v1alpha1
kind: Scenario
metadata: {name: busy}
spec:
  topology: farm
  duration: 4m
  clock: virtual
  nodes:
    - {node: barn, stepTime: 30ms}
    - {node: meadow, stepTime: 30ms}
  links:
    - {node: barn, latency: 2ms}
    - {node: meadow, latency: 300ms}
  workload:
    - {property: "f:temperature", every: 1s, uniform: [-2, 6]}
  events:
    - {at: 1m, slow: barn, by: 20, for: 1m}
    - {at: 1m, slow: meadow, by: 20, for: 1m}
  expect: {lost: 0, missed: 0, spurious: 0}
