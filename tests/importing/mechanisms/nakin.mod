TITLE A sodium channel whose inactivation is coupled to its opening
NEURON {
    SUFFIX nakin
    USEION na READ ena WRITE ina
    RANGE gbar
}
DEFINE CLOSED 3
PARAMETER {
    gbar = 1400 (pS/um2)
    half = -40 (mV)
}
ASSIGNED { v (mV) celsius (degC) ena (mV) ina (mA/cm2) up[3] down[3] on off }
STATE { c[3] o shut }
INITIAL { SOLVE hop STEADYSTATE sparse }
BREAKPOINT {
    SOLVE hop METHOD sparse
    ina = (1e-4) * gbar * o * (v - ena)
}
KINETIC hop {
    rates(v)
    ~ c[0] <-> c[1] (up[0], down[0])
    ~ c[1] <-> c[2] (up[1], down[1])
    ~ c[2] <-> o (up[2], down[2])
    ~ o <-> shut (on, 0.002)
    ~ shut <-> c[1] (off, on / 3)
    CONSERVE c[0] + c[1] + c[2] + o + shut = 1
}
PROCEDURE rates(v (mV)) {
    LOCAL pace
    pace = 3 ^ ((celsius - 6.3) / 10)
    FROM k = 0 TO CLOSED - 1 {
        up[k] = pace * (CLOSED - k) * 0.1 * (v - half) / (1 - exp(-(v - half) / 10))
        down[k] = pace * (k + 1) * 4 * exp(-(v + 65) / 18)
    }
    on = pace / (1 + exp(-(v + 35) / 10))
    off = pace * 0.14 * exp(-(v + 65) / 20)
}
