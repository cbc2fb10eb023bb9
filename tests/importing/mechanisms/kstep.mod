: A potassium channel whose gate is advanced by a procedure, and opens as its state falls
NEURON {
    SUFFIX kstep
    USEION k READ ek WRITE ik
    RANGE gbar
}
PARAMETER { gbar = 0.0005 (S/cm2) }
ASSIGNED { v dt ek ik }
STATE { z }
INITIAL { z = zinf(v) }
BREAKPOINT {
    SOLVE move
    ik = gbar * (1 - z) * (v - ek)
}
PROCEDURE move() { z = z + (1 - exp(-dt / 30)) * (zinf(v) - z) }
FUNCTION zinf(v) { zinf = 1 / (1 + exp((v + 30) / 10)) }
