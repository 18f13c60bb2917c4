/*
 * The header from your FreeBSD tree, or with no tree the part of it that the kit itself uses. The
 * kit has the functions, so the two must agree on the structures and numbers, which FreeBSD has
 * never changed.
 */
#ifndef BUSDMA_KIT_NET_IF_MEDIA_H
#define BUSDMA_KIT_NET_IF_MEDIA_H

#include <net/if_var.h>

#if __has_include_next(<net/if_media.h>)
#include_next <net/if_media.h>
#else

typedef int (*ifm_change_cb_t)(if_t ifp);
typedef void (*ifm_stat_cb_t)(if_t ifp, struct ifmediareq *request);

struct ifmedia_entry {
	LIST_ENTRY(ifmedia_entry) ifm_list;
	int ifm_media;
	int ifm_data;
	void *ifm_aux;
};

struct ifmedia {
	int ifm_mask;
	int ifm_media;
	struct ifmedia_entry *ifm_cur;
	LIST_HEAD(ifmedia_entry_list, ifmedia_entry) ifm_list;
	ifm_change_cb_t ifm_change;
	ifm_stat_cb_t ifm_status;
};

void ifmedia_init(struct ifmedia *media, int ignored_bits, ifm_change_cb_t change,
    ifm_stat_cb_t status);
void ifmedia_set(struct ifmedia *media, int word);
void ifmedia_removeall(struct ifmedia *media);
int ifmedia_ioctl(if_t ifp, struct ifreq *request, struct ifmedia *media, u_long command);

#define IFM_ETHER 0x20
#define IFM_AUTO 0
#define IFM_NONE 2
#define IFM_10_T 3
#define IFM_100_TX 6
#define IFM_1000_SX 11
#define IFM_1000_T 16
#define IFM_SUBTYPE(word) ((word) & 0x1f)

#define IFM_ETH_RXPAUSE 0x200
#define IFM_ETH_TXPAUSE 0x400
#define IFM_FDX 0x100000
#define IFM_HDX 0x200000
#define IFM_FLOW 0x400000
#define IFM_ISHIFT 28
#define IFM_IMASK 0xf0000000
#define IFM_INST(word) (((word) & IFM_IMASK) >> IFM_ISHIFT)

#define IFM_AVALID 0x1
#define IFM_ACTIVE 0x2

#endif

void busdma_kit_ifmedia_add(struct ifmedia *media, int word, int data, void *aux, const char *site);
#define ifmedia_add(...) busdma_kit_ifmedia_add(__VA_ARGS__, BUSDMA_SITE)

#endif
