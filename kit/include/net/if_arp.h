/* ARP's header. It stands in for the host's, which brings in Linux's types. */
#ifndef BUSDMA_KIT_NET_IF_ARP_H
#define BUSDMA_KIT_NET_IF_ARP_H

#include <sys/types.h>

struct arphdr {
	u_short ar_hrd, ar_pro;
	u_char ar_hln, ar_pln;
	u_short ar_op;
};

#define ARPHRD_ETHER 1
#define ARPOP_REQUEST 1
#define ARPOP_REPLY 2

#endif
