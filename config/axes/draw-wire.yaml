# A draw-wire sensor that measures 4.5 m.
#
# With the wire drawn in:    encoderd send -c draw-wire.yaml wire zero
# Or, at a measured length:  encoderd send -c draw-wire.yaml wire preset 1250
name: press
buses:
  - name: rs485
    port: /dev/ttyUSB0
    encoders:
      - name: wire
        driver: blue-modbus
        address: 3
        per_turn: 200       # the wire that one turn of the drum pays out; see its label
        unit: mm
        range: [0, 4500]    # the travel, so that just short of the zero reads -0.1
        direction: ccw      # this drum turns counter-clockwise as the wire is drawn out
        require_calibration: true    # not `good` until the zero is set, or if it is lost
