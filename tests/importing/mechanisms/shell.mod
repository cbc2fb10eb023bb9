NEURON {
    SUFFIX shell
    USEION ca READ ica WRITE cai
}
UNITS { FARADAY = (faraday) (10000 coulomb) }
PARAMETER { depth = 2 (um) decay = 40 (ms) least = 1e-4 (mM) }
ASSIGNED { ica }
STATE { cai }
INITIAL { cai = 2e-4 }
BREAKPOINT { SOLVE fill METHOD cnexp }
DERIVATIVE fill { cai' = -ica / (2 * FARADAY * depth) + (least - cai) / decay }
