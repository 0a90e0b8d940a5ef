"""Users' ops for the generated models. Each goes wrong unless it gets what PyTensor promises it."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.op import Op
from pytensor.tensor.extra_ops import CumOp


class Root(Op):
    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(math.sqrt(inputs[0]))


class TimesFloats(Op):
    itypes, otypes = [pt.dvector, pt.fvector], [pt.dvector]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0] * np.frombuffer(inputs[1], "float32", inputs[0].size)


class DoubledSums(CumOp):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * np.cumsum(inputs[0])


root, times_floats, doubled_sums = Root(), TimesFloats(), DoubledSums(0)
