tests:
  - name: low duct pressure counts only with the fan at full speed
    readings:
      - {at: 0m, ahu1-fan: 80, ahu1-dsp: 200, ahu1-dsp-sp: 300}
      - {at: 1h, ahu1-fan: 95}
      - {at: 2h, ahu1-dsp: 275} # This is just within the tolerance.
    expect:
      - {at: 1h30m, raised: fc1, message: "AHU-1: the duct pressure is 200 Pa with the fan at full speed"}
      - {at: 2h, cleared: fc1}
  - name: the mixed air must be between its sources
    readings:
      - {at: 0m, ahu1-fan: 50, ahu1-oat: 10, ahu1-rat: 22, ahu1-mat: 6}
      - {at: 1h, ahu1-mat: 5.5}
      - {at: 2h, ahu1-mat: 26}
      - {at: 3h, ahu1-mat: 26.5}
      - {at: 4h, ahu1-fan: 0}
    expect:
      - {at: 1h30m, raised: fc2}
      - {at: 2h, cleared: fc2}
      - {at: 3h30m, raised: fc3}
      - {at: 4h, cleared: fc3}
  - name: a morning warm-up is no fault, but a coil that never catches up is one
    readings:
      - {at: 0m, rtu2-fan: 60, rtu2-heating: 100, rtu2-sat: 12, rtu2-sat-sp: 18}
      - {at: 25m, rtu2-sat: 17.5}
      - {at: 1h, rtu2-sat: 15}
    until: 2h
    expect:
      - {at: 1h30m, raised: fc7, message: "RTU-2: the supply air is at 15.0 °C in full heating"}
  - name: full cooling counts once the damper has stopped modulating
    readings:
      - {at: 0m, rtu2-fan: 60, rtu2-cooling: 100, rtu2-damper: 50, rtu2-sat: 17, rtu2-sat-sp: 13}
      - {at: 1h, rtu2-damper: 20}
      - {at: 2h, rtu2-cooling: 70}
    expect:
      - {at: 1h30m, raised: fc13}
      - {at: 2h, cleared: fc13}
  - name: faults that overlap for four hours call the service
    readings:
      - {at: 0m, rtu2-fan: 100, rtu2-dsp: 100, rtu2-dsp-sp: 300}
      - {at: 1h, rtu2-heating: 100, rtu2-sat: 12, rtu2-sat-sp: 18}
      - {at: 2h, rtu2-dsp: 300}
    until: 5h
    expect:
      - {at: 30m, raised: fc1}
      - {at: 1h30m, raised: fc7}
      - {at: 2h, cleared: fc1}
      - {at: 4h30m, raised: call-service, message: RTU-2 has been faulty for four hours}
