/* IPv4's header. It stands in for the host's, whose Linux names clash with those of shared drivers. */
#ifndef BUSDMA_KIT_NETINET_IP_H
#define BUSDMA_KIT_NETINET_IP_H

#include <sys/endian.h>

#include <netinet/in.h>

struct ip {
#if BYTE_ORDER == LITTLE_ENDIAN
	u_char ip_hl:4, ip_v:4;
#else
	u_char ip_v:4, ip_hl:4;
#endif
	u_char ip_tos;
	u_short ip_len, ip_id, ip_off;
	u_char ip_ttl, ip_p;
	u_short ip_sum;
	struct in_addr ip_src, ip_dst;
} __packed __aligned(2);

#define IPVERSION 4
#define IP_MAXPACKET 65535
#define IP_RF 0x8000
#define IP_DF 0x4000
#define IP_MF 0x2000
#define IP_OFFMASK 0x1fff
#define IPDEFTTL 64
#define IPTOS_ECN_MASK 0x3
#define IPTOS_ECN_CE 0x3

#endif
