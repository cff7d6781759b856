# Asks for fresh air in an occupied meeting room. The rule is in SHACL, and takes the same fields as one in SPARQL.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: stuffy-room}
spec:
  prefixes: {ex: "https://example.org/stuffy-room#"}
  context: |
    ex:Boardroom rdfs:subClassOf ex:MeetingRoom .
    ex:room12 a ex:Boardroom ; rdfs:label "Room 12" .
    ex:brewery a ex:Workshop .
  nodes:
    - name: gateway
      sensors:
        - {name: room12-co2, feature: "ex:room12", property: "ex:co2"}
        - {name: room12-occupied, feature: "ex:room12", property: "ex:occupied", type: boolean}
        - {name: brewery-co2, feature: "ex:brewery", property: "ex:co2"}
        - {name: brewery-occupied, feature: "ex:brewery", property: "ex:occupied", type: boolean}
---
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: stuffy}
spec:
  topology: stuffy-room
  # Without `sh:minCount`, a room that has no reading would meet the condition.
  shacl: |
    ex:StuffyRoom sh:targetClass ex:MeetingRoom ;
      sh:rule [
        a sh:TripleRule ;
        sh:condition [ sh:path ex:co2 ; sh:minCount 1 ; sh:minExclusive 1200 ] ,
                     [ sh:path ex:occupied ; sh:hasValue true ] ;
        sh:subject sh:this ; sh:predicate rdf:type ; sh:object ex:Stuffy
      ] .
  for: 5m
  clearWhen: "?this ex:co2 ?ppm FILTER(?ppm < 800)"
  severity: info
  message: "Open a window in {{ this | label }}"
---
tests:
  - name: a subclass of the target is covered, and another class is not
    readings:
      - {at: 0m, room12-co2: 1300, room12-occupied: true, brewery-co2: 1300, brewery-occupied: true}
      - {at: 10m, room12-co2: 1000}
      - {at: 20m, room12-co2: 700}
    expect:
      - {at: 5m, raised: stuffy, this: "ex:room12", message: "Open a window in Room 12"}
      - {at: 20m, cleared: stuffy, reason: recovered}
  - name: an empty room raises nothing
    readings: [{at: 0m, room12-co2: 1300, room12-occupied: false}]
    until: 1h
    expect: []
  - name: a room without a reading raises nothing
    readings: [{at: 0m, room12-occupied: true}]
    until: 1h
    expect: []
