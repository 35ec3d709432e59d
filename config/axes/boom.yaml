# A boom that lifts from -5 to 85 degrees, with a multi-turn encoder behind a gear.
#
# Lay the boom level, then:   encoderd send -c boom.yaml boom zero
# Or, at a measured angle:    encoderd send -c boom.yaml boom preset 32.5
name: crane
buses:
  - name: rs485
    port: /dev/ttyUSB0
    encoders:
      - name: boom
        driver: blue-modbus
        address: 1
        gear: 5             # the encoder turns 5 times for one turn of the boom
        range: [-5, 85]     # the travel, so that just below level reads -0.1
        require_calibration: true    # not `good` until the zero is set, or if it is lost
        # direction: ccw    # if the position falls while the boom rises
        # limits: {min: -2, max: 82, hysteresis: 0.5}    # alarms; `range` raises none
