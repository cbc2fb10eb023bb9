: A calcium channel with a Nernst potential, an instantaneous gate and two speeds of inactivation
NEURON {
    SUFFIX cal
    USEION ca READ eca WRITE ica
    RANGE gbar
}
PARAMETER { gbar = 0.001 (S/cm2) }
ASSIGNED { v eca ica m hinf }
STATE { fast slow }
INITIAL {
    curves()
    fast = hinf
    slow = hinf
}
BREAKPOINT {
    SOLVE gates METHOD cnexp
    m = 1 / (1 + exp(-(v + 20) / 7))
    ica = gbar * m * m * (0.7 * fast + 0.3 * slow) * (v - eca)
}
DERIVATIVE gates {
    curves()
    fast' = (hinf - fast) / 15
    if (v < -50) { slow' = (hinf - slow) / 200 } else { slow' = hinf / 80 - slow / 80 }
}
PROCEDURE curves() {
    v = v + 10
    hinf = 1 / (1 + exp((v + 30) / 9))
    v = v - 10
}
