from opvar.expressions.callables import ArrayFunction as ArrayFunction
