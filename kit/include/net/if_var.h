/* ifnet(9), both by its fields, as up to FreeBSD 13, and by the accessors that replaced them. */
#ifndef BUSDMA_KIT_NET_IF_VAR_H
#define BUSDMA_KIT_NET_IF_VAR_H

#include <sys/bus.h>
#include <sys/counter.h>
#include <sys/sockio.h>
#include <sys/sx.h>
#include <sys/taskqueue.h>

#include <net/if_dl.h>
#include <net/ifq.h>

typedef struct ifnet *if_t;

typedef enum {
	IFCOUNTER_IPACKETS, IFCOUNTER_IERRORS, IFCOUNTER_OPACKETS, IFCOUNTER_OERRORS,
	IFCOUNTER_COLLISIONS, IFCOUNTER_IBYTES, IFCOUNTER_OBYTES, IFCOUNTER_IMCASTS,
	IFCOUNTER_OMCASTS, IFCOUNTER_IQDROPS, IFCOUNTER_OQDROPS, IFCOUNTER_NOPROTO, IFCOUNTERS
} ift_counter;

typedef void (*if_init_fn_t)(void *softc);
typedef int (*if_ioctl_fn_t)(if_t ifp, u_long command, caddr_t data);
typedef void (*if_start_fn_t)(if_t ifp);
typedef int (*if_transmit_fn_t)(if_t ifp, struct mbuf *m);
typedef void (*if_qflush_fn_t)(if_t ifp);
typedef void (*if_input_fn_t)(if_t ifp, struct mbuf *m);
typedef uint64_t (*if_get_counter_t)(if_t ifp, ift_counter counter);

struct ifaddr {
	struct sockaddr *ifa_addr;
};

struct ifmultiaddr {
	TAILQ_ENTRY(ifmultiaddr) ifma_link;
	struct sockaddr *ifma_addr;
};

struct ifnet {
	void *if_softc;
	char if_xname[IFNAMSIZ];
	const char *if_dname;
	int if_dunit;
	int if_flags, if_drv_flags;
	int if_capabilities, if_capenable;
	uint64_t if_hwassist;
	int if_mtu;
	int if_link_state;
	uint64_t if_baudrate;
	u_int if_hw_tsomax, if_hw_tsomaxsegcount, if_hw_tsomaxsegsize;
	union {
		int if_hdrlen;
		struct {
			int ifi_hdrlen;
		} if_data;
	};
	union {
		uint64_t if_counters[IFCOUNTERS];
		/* Their names up to FreeBSD 10. */
		struct {
			uint64_t if_ipackets, if_ierrors, if_opackets, if_oerrors, if_collisions,
			    if_ibytes, if_obytes, if_imcasts, if_omcasts, if_iqdrops, if_oqdrops,
			    if_noproto;
		};
	};
	struct sockaddr_dl if_lladdr;
	const uint8_t *if_broadcastaddr;
	/* The kit joins no group, so the list is empty. */
	TAILQ_HEAD(ifmultiaddr_list, ifmultiaddr) if_multiaddrs;
	struct ifvlantrunk *if_vlantrunk;
	struct ifqueue if_snd;

	if_init_fn_t if_init;
	if_ioctl_fn_t if_ioctl;
	if_start_fn_t if_start;
	if_transmit_fn_t if_transmit;
	if_qflush_fn_t if_qflush;
	if_input_fn_t if_input;
	if_get_counter_t if_get_counter;
};

#define IF_LLADDR(ifp) LLADDR(&(ifp)->if_lladdr)

/* Drivers hold it to keep each other from adding interfaces. The kit's own list has another lock. */
extern struct sx ifnet_sxlock;
#define IFNET_WLOCK() sx_xlock(&ifnet_sxlock)
#define IFNET_WUNLOCK() sx_xunlock(&ifnet_sxlock)

if_t busdma_kit_if_alloc(u_char type, const char *site);
#define if_alloc(type) busdma_kit_if_alloc(type, BUSDMA_SITE)
#define if_alloc_dev(type, dev) ((void)(dev), if_alloc(type))
#define if_gethandle if_alloc
void if_free(if_t ifp);
void if_ref(if_t ifp);
void if_rele(if_t ifp);
void if_initname(if_t ifp, const char *name, int unit);
#define if_printf(ifp, ...) busdma_kit_named_printf(if_name(ifp), __VA_ARGS__)
#define if_link_state_change(ifp, state) ((void)((ifp)->if_link_state = (state)))

#define if_inc_counter(ifp, counter, count) atomic_add_64(&(ifp)->if_counters[counter], count)
uint64_t if_get_counter_default(if_t ifp, ift_counter counter);
#define if_getcounter(ifp, counter) (ifp)->if_get_counter(ifp, counter)

/* Defines if_getNAME() and if_setNAME(). */
#define BUSDMA_KIT_IF_FIELD(name, type, field)					\
	static inline type							\
	if_get##name(const struct ifnet *ifp)					\
	{									\
		return (ifp->field);						\
	}									\
	static inline int							\
	if_set##name(if_t ifp, type value)					\
	{									\
		ifp->field = value;						\
		return (0);							\
	}

/* Also the call that sets some bits and clears others, and if_toggleNAME(). */
#define BUSDMA_KIT_IF_BITS(name, change, field)					\
	BUSDMA_KIT_IF_FIELD(name, int, field)					\
	static inline int							\
	change(if_t ifp, int set, int clear)					\
	{									\
		return (if_set##name(ifp, (if_get##name(ifp) & ~clear) | set));	\
	}									\
	static inline int							\
	if_toggle##name(if_t ifp, int bits)					\
	{									\
		return (if_set##name(ifp, if_get##name(ifp) ^ bits));		\
	}

BUSDMA_KIT_IF_BITS(flags, if_setflagbits, if_flags)
BUSDMA_KIT_IF_BITS(drvflags, if_setdrvflagbits, if_drv_flags)
BUSDMA_KIT_IF_BITS(capabilities, if_setcapabilitiesbit, if_capabilities)
BUSDMA_KIT_IF_BITS(capenable, if_setcapenablebit, if_capenable)
BUSDMA_KIT_IF_BITS(hwassist, if_sethwassistbits, if_hwassist)
BUSDMA_KIT_IF_FIELD(softc, void *, if_softc)
BUSDMA_KIT_IF_FIELD(mtu, int, if_mtu)
BUSDMA_KIT_IF_FIELD(baudrate, uint64_t, if_baudrate)
BUSDMA_KIT_IF_FIELD(ifheaderlen, int, if_hdrlen)
BUSDMA_KIT_IF_FIELD(hwtsomax, u_int, if_hw_tsomax)
BUSDMA_KIT_IF_FIELD(hwtsomaxsegcount, u_int, if_hw_tsomaxsegcount)
BUSDMA_KIT_IF_FIELD(hwtsomaxsegsize, u_int, if_hw_tsomaxsegsize)
BUSDMA_KIT_IF_FIELD(initfn, if_init_fn_t, if_init)
BUSDMA_KIT_IF_FIELD(ioctlfn, if_ioctl_fn_t, if_ioctl)
BUSDMA_KIT_IF_FIELD(startfn, if_start_fn_t, if_start)
BUSDMA_KIT_IF_FIELD(transmitfn, if_transmit_fn_t, if_transmit)
BUSDMA_KIT_IF_FIELD(qflushfn, if_qflush_fn_t, if_qflush)
BUSDMA_KIT_IF_FIELD(inputfn, if_input_fn_t, if_input)
BUSDMA_KIT_IF_FIELD(getcounterfn, if_get_counter_t, if_get_counter)
BUSDMA_KIT_IF_FIELD(sendqlen, int, if_snd.ifq_maxlen)

static inline caddr_t
if_getlladdr(if_t ifp)
{
	return (IF_LLADDR(ifp));
}

#define if_clearhwassist(ifp) if_sethwassist(ifp, 0)
#define if_name(ifp) ((const char *)(ifp)->if_xname)
#define if_getdname(ifp) ((ifp)->if_dname)
#define if_getdunit(ifp) ((ifp)->if_dunit)
#define if_getbroadcastaddr(ifp) ((ifp)->if_broadcastaddr)
#define if_getlinkstate(ifp) ((ifp)->if_link_state)
#define if_setdev(ifp, dev) ((void)(ifp), (void)(dev))

#define if_vlancap(ifp) ((void)(ifp))
#define if_vlantrunkinuse(ifp) ((ifp)->if_vlantrunk != NULL)
#define if_getvlantrunk(ifp) ((ifp)->if_vlantrunk)

#define if_setrcvif(m, ifp) ((void)((m)->m_pkthdr.rcvif = (ifp)))
#define if_getvtag(m) ((m)->m_pkthdr.ether_vtag)
#define if_setvtag(m, tag) ((void)((m)->m_pkthdr.ether_vtag = (tag)))

#define if_dequeue(ifp) busdma_kit_ifq_take(&(ifp)->if_snd)
#define if_sendq_empty(ifp) IFQ_IS_EMPTY(&(ifp)->if_snd)
#define if_sendq_prepend(ifp, m) busdma_kit_ifq_prepend(&(ifp)->if_snd, m)
#define if_setsendqready(ifp) ((void)(ifp))
#define if_altq_is_enabled(ifp) ((void)(ifp), 0)

/* They call the functions of the same names, but for if_qflush(), which empties if_snd. */
void if_input(if_t ifp, struct mbuf *m);
void if_start(if_t ifp);
int if_transmit(if_t ifp, struct mbuf *m);
void if_qflush(if_t ifp);

/* The list of multicast addresses is always empty, so it needs no lock and there is nothing to visit. */
typedef u_int iflladdr_cb_t(void *arg, struct sockaddr_dl *address, u_int sum);

static inline u_int
if_foreach_llmaddr(if_t ifp __unused, iflladdr_cb_t *visit __unused, void *arg __unused)
{
	return (0);
}

/* An interface has just its own address. */
static inline u_int
if_foreach_lladdr(if_t ifp, iflladdr_cb_t *visit, void *arg)
{
	return (visit(arg, &ifp->if_lladdr, 0));
}

#define if_llmaddr_count(ifp) if_foreach_llmaddr(ifp, NULL, NULL)
#define if_multiaddr_count(ifp, most) ((int)if_llmaddr_count(ifp))
#define if_multiaddr_array(ifp, to, count, most) ((void)(to), *(count) = if_multiaddr_count(ifp, most))
#define if_setupmultiaddr if_multiaddr_array
#define if_maddr_rlock(ifp) ((void)(ifp))
#define if_maddr_runlock(ifp) ((void)(ifp))

/* No protocol runs, so there is no address to announce and no epoch to guard one. */
#define arp_ifinit(ifp, address) ((void)(ifp), (void)(address))
struct epoch_tracker {
	int unused;
};
#define NET_EPOCH_ENTER(tracker) ((void)&(tracker))
#define NET_EPOCH_EXIT(tracker) ((void)&(tracker))
#define NET_EPOCH_ASSERT() ((void)0)

/* There is one network stack, and it forwards nothing. */
#define V_ipforwarding 0
#define V_ip6_forwarding 0
#define CURVNET_SET(vnet) do {
#define CURVNET_SET_QUIET CURVNET_SET
#define CURVNET_RESTORE() } while (0)

#endif
