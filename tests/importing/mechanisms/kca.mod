: A potassium channel that binds calcium
NEURON {
    SUFFIX kca
    USEION k READ ek WRITE ik
    USEION ca READ cai
    RANGE gbar
}
PARAMETER { gbar = 0.002 (S/cm2) }
ASSIGNED { v ek ik cai tadj celsius }
STATE { free bound open }
INITIAL {
    tadj = 1.5 ^ ((celsius - 20) / 10)
    SOLVE bind STEADYSTATE sparse
}
BREAKPOINT {
    SOLVE bind METHOD sparse
    ik = tadj * gbar * (open + 0.25 * bound) * (v - ek)
}
KINETIC bind {
    ~ free <-> bound (100 * cai, 0.1)
    ~ bound <-> open (200 * cai, 0.05)
    CONSERVE free + bound + open = 1
}
