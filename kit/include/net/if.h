/* An interface's flags, capabilities and requests. It stands in for the host's header. */
#ifndef BUSDMA_KIT_NET_IF_H
#define BUSDMA_KIT_NET_IF_H

#include <sys/param.h>
#include <sys/socket.h>

#define IFNAMSIZ 16
#define AF_LINK 18

#define IFF_UP 0x1
#define IFF_BROADCAST 0x2
#define IFF_DEBUG 0x4
#define IFF_KNOWSEPOCH 0x20
#define IFF_NEEDSEPOCH 0x20
#define IFF_DRV_RUNNING 0x40
#define IFF_NOARP 0x80
#define IFF_PROMISC 0x100
#define IFF_ALLMULTI 0x200
#define IFF_DRV_OACTIVE 0x400
#define IFF_SIMPLEX 0x800
#define IFF_LINK0 0x1000
#define IFF_LINK1 0x2000
#define IFF_LINK2 0x4000
#define IFF_MULTICAST 0x8000
#define IFF_DYING 0x200000

#define IFCAP_RXCSUM 0x1
#define IFCAP_TXCSUM 0x2
#define IFCAP_VLAN_MTU 0x8
#define IFCAP_VLAN_HWTAGGING 0x10
#define IFCAP_JUMBO_MTU 0x20
#define IFCAP_POLLING 0x40
#define IFCAP_VLAN_HWCSUM 0x80
#define IFCAP_TSO4 0x100
#define IFCAP_TSO6 0x200
#define IFCAP_LRO 0x400
#define IFCAP_WOL_UCAST 0x800
#define IFCAP_WOL_MCAST 0x1000
#define IFCAP_WOL_MAGIC 0x2000
#define IFCAP_VLAN_HWFILTER 0x10000
#define IFCAP_VLAN_HWTSO 0x40000
#define IFCAP_LINKSTATE 0x80000
#define IFCAP_NETMAP 0x100000
#define IFCAP_RXCSUM_IPV6 0x200000
#define IFCAP_TXCSUM_IPV6 0x400000
#define IFCAP_HWSTATS 0x800000
#define IFCAP_MEXTPG 0x4000000
#define IFCAP_HWCSUM (IFCAP_RXCSUM | IFCAP_TXCSUM)
#define IFCAP_HWCSUM_IPV6 (IFCAP_RXCSUM_IPV6 | IFCAP_TXCSUM_IPV6)
#define IFCAP_TSO (IFCAP_TSO4 | IFCAP_TSO6)
#define IFCAP_WOL (IFCAP_WOL_UCAST | IFCAP_WOL_MCAST | IFCAP_WOL_MAGIC)

#define LINK_STATE_UNKNOWN 0
#define LINK_STATE_DOWN 1
#define LINK_STATE_UP 2

#define IF_Kbps(count) ((uint64_t)(count) * 1000)
#define IF_Mbps(count) (IF_Kbps(count) * 1000)
#define IF_Gbps(count) (IF_Mbps(count) * 1000)

struct ifreq {
	char ifr_name[IFNAMSIZ];
	union {
		struct sockaddr ifr_addr;
		struct {
			int ifr_reqcap, ifr_curcap;
		};
		short ifr_flags;
		int ifr_media;
		int ifr_mtu;
		caddr_t ifr_data;
	};
};

#define ifr_data_get_ptr(request) ((void *)((const struct ifreq *)(request))->ifr_data)

struct ifdrv {
	char ifd_name[IFNAMSIZ];
	u_long ifd_cmd;
	size_t ifd_len;
	void *ifd_data;
};

struct ifi2creq {
	uint8_t dev_addr, offset, len;
	uint8_t data[8];
};

struct ifmediareq {
	char ifm_name[IFNAMSIZ];
	int ifm_current, ifm_mask, ifm_status, ifm_active, ifm_count;
	int *ifm_ulist;
};

#endif
