/* Software receive offload that merges nothing, so a driver hands each frame up itself. */
#ifndef BUSDMA_KIT_NETINET_TCP_LRO_H
#define BUSDMA_KIT_NETINET_TCP_LRO_H

#include <net/if_var.h>

struct lro_entry {
	SLIST_ENTRY(lro_entry) next;
};

struct lro_ctrl {
	struct ifnet *ifp;
	uint64_t lro_queued, lro_flushed, lro_bad_csum;
	u_int lro_cnt;
	SLIST_HEAD(, lro_entry) lro_active;
};

#define TCP_LRO_ENTRIES 8
#define TCP_LRO_NOT_SUPPORTED 1

#define tcp_lro_init(lro) (*(lro) = (struct lro_ctrl){ .ifp = (lro)->ifp }, 0)
#define tcp_lro_init_args(lro, interface, entries, mbufs) ((lro)->ifp = (interface), tcp_lro_init(lro))
#define tcp_lro_free(lro) ((void)(lro))
#define tcp_lro_rx(lro, m, checksum) ((void)(lro), (void)(m), TCP_LRO_NOT_SUPPORTED)
#define tcp_lro_flush(lro, entry) ((void)(lro), (void)(entry))
#define tcp_lro_flush_all(lro) ((void)(lro))

#endif
