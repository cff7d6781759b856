# A rule with its own placement strategy, which keeps it off gateways that run on batteries. See docs/guides/strategies.md.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata:
  name: farm
spec:
  prefixes:
    f: "https://example.org/farm#"
    edr: "https://w3id.org/laas-iot/edr#"
    lmu: "https://w3id.org/laas-iot/lmu#"
    sh: "http://www.w3.org/ns/shacl#"
    node: "urn:leafward:node:"
  context: |
    f:power a edr:ParentAnnouncedProperty .
    node:barn f:power f:mains .
    node:meadow f:power f:battery .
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
        WHERE { $this lmu:hasDownstreamNode ?child . ?child f:power f:mains }""" ] .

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
          FILTER NOT EXISTS { ?provider f:power f:mains }
        }""" ] .
