# Two encoders on one boom. If a coupling slips, both get the alarm `disagreement`.
# This is no safety function.
#
# Lay the boom level, and zero both before it moves:
#   encoderd send -c two-encoders.yaml boom zero
#   encoderd send -c two-encoders.yaml boom2 zero
name: hoist
buses:
  - name: rs485
    port: /dev/ttyUSB0
    encoders:
      - name: boom
        driver: blue-modbus
        address: 1
        gear: 5
        range: [-5, 85]
        require_calibration: true    # not `good` until the zero is set, or if it is lost
      - name: boom2
        driver: blue-modbus
        address: 6
        gear: 5
        range: [-5, 85]
        require_calibration: true
        compare: {with: boom, within: 0.5}    # degrees; allow for the play in both gears
