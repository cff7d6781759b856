# Five of the fault conditions for air handlers in ASHRAE Guideline 36, with its default tolerances and its alarm delay of 30
# minutes. Each rule is written once, for the class brick:AHU. docs/guides/buildings.md explains the example.
apiVersion: leafward.dev/v1alpha1
kind: Topology
metadata: {name: library}
spec:
  prefixes:
    brick: "https://brickschema.org/schema/Brick#"
    g36: "https://example.org/guideline36#"
    site: "https://example.org/library#"
  contextFrom: [{file: brick-excerpt.ttl}, {file: library.ttl}]
  context: |
    g36:LowDuctPressure rdfs:subClassOf g36:Faulty .
    g36:MixedAirTooCold rdfs:subClassOf g36:Faulty .
    g36:MixedAirTooWarm rdfs:subClassOf g36:Faulty .
    g36:SupplyAirTooCold rdfs:subClassOf g36:Faulty .
    g36:SupplyAirTooWarm rdfs:subClassOf g36:Faulty .
  entailment: owl-rl
  sensorsFrom: |
    SELECT (?feature AS ?name) ?feature (site:value AS ?property) ?node
    WHERE { ?ahu a brick:AHU ; site:gateway ?node ; brick:hasPoint ?feature }
  nodes:
    - name: office
    - {name: basement, parent: office}
    - {name: roof, parent: office}
---
# The fan is within 5% of full speed, and the duct pressure is still more than 25 Pa short.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: fc1}
spec:
  topology: library
  construct: |
    CONSTRUCT { ?ahu a g36:LowDuctPressure }
    WHERE {
      ?ahu a brick:AHU ; brick:hasPoint
        [ a brick:Fan_Speed_Command ; site:value ?fan ],
        [ a brick:Supply_Air_Static_Pressure_Sensor ; site:value ?pressure ],
        [ a brick:Supply_Air_Static_Pressure_Setpoint ; site:value ?setpoint ]
      FILTER(?fan >= 95 && ?pressure < ?setpoint - 25)
    }
  for: 30m
  severity: warning
  message: "{{ ahu | label }}: the duct pressure is {{ pressure | round | int }} Pa with the fan at full speed"
---
# The mixed air is colder than both of its sources. Its sensor may be off by 3 K, and each of theirs by 1 K.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: fc2}
spec:
  topology: library
  construct: |
    CONSTRUCT { ?ahu a g36:MixedAirTooCold }
    WHERE {
      ?ahu a brick:AHU ; brick:hasPoint
        [ a brick:Fan_Speed_Command ; site:value ?fan ],
        [ a brick:Mixed_Air_Temperature_Sensor ; site:value ?mixed ],
        [ a brick:Return_Air_Temperature_Sensor ; site:value ?return ],
        [ a brick:Outside_Air_Temperature_Sensor ; site:value ?outside ]
      FILTER(?fan > 0 && ?mixed + 3 < ?return - 1 && ?mixed + 3 < ?outside - 1)
    }
  for: 30m
  severity: warning
  message: "{{ ahu | label }}: the mixed air is at {{ mixed | round(1) }} °C, below the return air and the outside air"
---
# The mixed air is warmer than both of its sources.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: fc3}
spec:
  topology: library
  construct: |
    CONSTRUCT { ?ahu a g36:MixedAirTooWarm }
    WHERE {
      ?ahu a brick:AHU ; brick:hasPoint
        [ a brick:Fan_Speed_Command ; site:value ?fan ],
        [ a brick:Mixed_Air_Temperature_Sensor ; site:value ?mixed ],
        [ a brick:Return_Air_Temperature_Sensor ; site:value ?return ],
        [ a brick:Outside_Air_Temperature_Sensor ; site:value ?outside ]
      FILTER(?fan > 0 && ?mixed - 3 > ?return + 1 && ?mixed - 3 > ?outside + 1)
    }
  for: 30m
  severity: warning
  message: "{{ ahu | label }}: the mixed air is at {{ mixed | round(1) }} °C, above the return air and the outside air"
---
# Full heating does not reach the setpoint.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: fc7}
spec:
  topology: library
  construct: |
    CONSTRUCT { ?ahu a g36:SupplyAirTooCold }
    WHERE {
      ?ahu a brick:AHU ; brick:hasPoint
        [ a brick:Fan_Speed_Command ; site:value ?fan ],
        [ a brick:Heating_Command ; site:value ?heating ],
        [ a brick:Supply_Air_Temperature_Sensor ; site:value ?supply ],
        [ a brick:Supply_Air_Temperature_Setpoint ; site:value ?setpoint ]
      FILTER(?fan > 0 && ?heating >= 99 && ?supply < ?setpoint - 1)
    }
  for: 30m
  severity: warning
  message: "{{ ahu | label }}: the supply air is at {{ supply | round(1) }} °C in full heating"
---
# Full cooling does not reach the setpoint, with the outside air damper fully open or at its minimum of 20%.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: fc13}
spec:
  topology: library
  construct: |
    CONSTRUCT { ?ahu a g36:SupplyAirTooWarm }
    WHERE {
      ?ahu a brick:AHU ; brick:hasPoint
        [ a brick:Fan_Speed_Command ; site:value ?fan ],
        [ a brick:Cooling_Command ; site:value ?cooling ],
        [ a brick:Damper_Position_Command ; site:value ?damper ],
        [ a brick:Supply_Air_Temperature_Sensor ; site:value ?supply ],
        [ a brick:Supply_Air_Temperature_Setpoint ; site:value ?setpoint ]
      FILTER(?fan > 0 && ?cooling >= 99 && (?damper > 90 || ?damper <= 20) && ?supply > ?setpoint + 1)
    }
  for: 30m
  severity: warning
  message: "{{ ahu | label }}: the supply air is at {{ supply | round(1) }} °C in full cooling"
---
# No rule concludes g36:Faulty itself. It follows from each of the five faults.
apiVersion: leafward.dev/v1alpha1
kind: Rule
metadata: {name: call-service}
spec:
  topology: library
  construct: CONSTRUCT { ?ahu a site:NeedsService } WHERE { ?ahu a g36:Faulty }
  for: 4h
  severity: critical
  message: "{{ ahu | label }} has been faulty for four hours"
