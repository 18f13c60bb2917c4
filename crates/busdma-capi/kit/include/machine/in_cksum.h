/* The Internet checksum. */
#ifndef BUSDMA_KIT_MACHINE_IN_CKSUM_H
#define BUSDMA_KIT_MACHINE_IN_CKSUM_H

#include <sys/mbuf.h>

/* Over the chain's bytes from `skip` up to `len`. */
u_short in_cksum_skip(const struct mbuf *m, int len, int skip);
#define in_cksum(m, len) in_cksum_skip(m, len, 0)

/* The ones'-complement sum of three words, which is not inverted. */
u_short in_pseudo(u_int a, u_int b, u_int c);
#define in_addword(a, b) in_pseudo(a, b, 0)

#endif
