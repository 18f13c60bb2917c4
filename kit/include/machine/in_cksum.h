/* The Internet checksum. */
#ifndef BUSDMA_KIT_MACHINE_IN_CKSUM_H
#define BUSDMA_KIT_MACHINE_IN_CKSUM_H

#include <sys/mbuf.h>

/* Over the chain's bytes from `skip` up to `len`. */
u_short in_cksum_skip(const struct mbuf *m, int len, int skip);
#define in_cksum(m, len) in_cksum_skip(m, len, 0)

/* The ones'-complement sum of three words, which is not inverted. */
u_short in_pseudo(u_int a, u_int b, u_int c);
#define in_addword(a, b) in_pseudo((u_short)(a), (u_short)(b), 0)
/* The same of `sum` and the pseudo-header of RFC 8200. */
struct ip6_hdr;
int in6_cksum_pseudo(const struct ip6_hdr *header, uint32_t len, uint8_t protocol, uint16_t sum);

#endif
