OPENQASM 3.0;
include "stdgates.inc";
qubit[3] q;
h q[0];
cx q[0], q[1];
ry(0.8) q[2];
cx q[1], q[2];
s q[1];
