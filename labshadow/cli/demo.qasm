OPENQASM 3.0;
include "stdgates.inc";
qubit[4] q;
ry(1.9) q[0];
cx q[0], q[1];
rx(0.7) q[1];
cx q[1], q[2];
s q[2];
rx(2.4) q[3];
