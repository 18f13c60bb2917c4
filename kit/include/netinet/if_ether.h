/* ARP on Ethernet. It stands in for the host's header, which brings in Linux's types. */
#ifndef BUSDMA_KIT_NETINET_IF_ETHER_H
#define BUSDMA_KIT_NETINET_IF_ETHER_H

#include <net/ethernet.h>
#include <net/if_arp.h>

struct ether_arp {
	struct arphdr ea_hdr;
	u_char arp_sha[ETHER_ADDR_LEN], arp_spa[4], arp_tha[ETHER_ADDR_LEN], arp_tpa[4];
};

#endif
