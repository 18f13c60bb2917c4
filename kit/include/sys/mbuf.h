/*
 * mbuf(9). It stands in for the library's plain mbuf. Each mbuf and cluster is a malloc(9) block
 * that carries its caller's line.
 */
#ifndef BUSDMA_KIT_SYS_MBUF_H
#define BUSDMA_KIT_SYS_MBUF_H

#include <sys/malloc.h>

#include <vm/uma.h>

struct ifnet;
struct mbuf;

/* An mbuf has the same room with a packet header as without. */
#define MLEN 176
#define MHLEN MLEN
#define MINCLSIZE (MHLEN + 1)

struct pkthdr {
	struct ifnet *rcvif;
	int len;
	uint32_t flowid;
	uint32_t csum_flags;
	uint32_t csum_data;
	uint16_t tso_segsz;
	uint16_t ether_vtag;
	uint8_t rsstype;
	uint8_t l2hlen, l3hlen, l4hlen;
};

typedef void m_ext_free_t(struct mbuf *m);

struct m_ext {
	caddr_t ext_buf;
	u_int ext_size;
	int ext_type;
	m_ext_free_t *ext_free;
	void *ext_arg1, *ext_arg2;
};

struct mbuf {
	struct mbuf *m_next;
	struct mbuf *m_nextpkt;
	caddr_t m_data;
	int m_len;
	int m_flags;
	short m_type;
	struct pkthdr m_pkthdr;
	union {
		struct m_ext m_ext; /* with M_EXT */
		char m_dat[MLEN];
	};
};

#define M_EXT 0x1
#define M_PKTHDR 0x2
#define M_RDONLY 0x8
#define M_BCAST 0x10
#define M_MCAST 0x20
#define M_PROMISC 0x40
#define M_VLANTAG 0x80
#define M_PROTO1 0x2000
#define M_PROTO2 0x4000
#define M_HASFCS 0x10000
#define M_FLOWID 0x400000
#define M_COPYFLAGS (M_PKTHDR | M_BCAST | M_MCAST | M_PROMISC | M_VLANTAG | M_PROTO1 | M_PROTO2 | \
	M_HASFCS | M_FLOWID)

#define MT_DATA 1
#define MT_HEADER MT_DATA
#define M_DONTWAIT M_NOWAIT
#define M_WAIT M_WAITOK

#define EXT_CLUSTER 1
#define EXT_JUMBOP 3
#define EXT_JUMBO9 4
#define EXT_JUMBO16 5
#define EXT_NET_DRV 252

/* What the stack asks of a card. */
#define CSUM_IP 0x1
#define CSUM_IP_UDP 0x2
#define CSUM_IP_TCP 0x4
#define CSUM_IP_SCTP 0x8
#define CSUM_IP_TSO 0x10
#define CSUM_IP6_UDP 0x200
#define CSUM_IP6_TCP 0x400
#define CSUM_IP6_SCTP 0x800
#define CSUM_IP6_TSO 0x1000
#define CSUM_UDP CSUM_IP_UDP
#define CSUM_TCP CSUM_IP_TCP
#define CSUM_SCTP CSUM_IP_SCTP
#define CSUM_TSO (CSUM_IP_TSO | CSUM_IP6_TSO)
#define CSUM_UDP_IPV6 CSUM_IP6_UDP
#define CSUM_TCP_IPV6 CSUM_IP6_TCP
#define CSUM_SCTP_IPV6 CSUM_IP6_SCTP
#define CSUM_DELAY_DATA (CSUM_TCP | CSUM_UDP)
#define CSUM_DELAY_IP CSUM_IP
/* What a card tells the stack. */
#define CSUM_L3_CALC 0x1000000
#define CSUM_L3_VALID 0x2000000
#define CSUM_L4_CALC 0x4000000
#define CSUM_L4_VALID 0x8000000
#define CSUM_IP_CHECKED CSUM_L3_CALC
#define CSUM_IP_VALID CSUM_L3_VALID
#define CSUM_PSEUDO_HDR CSUM_L4_CALC
#define CSUM_DATA_VALID CSUM_L4_VALID
#define CSUM_SCTP_VALID CSUM_L4_VALID

#define M_HASHTYPE_NONE 0
#define M_HASHTYPE_OPAQUE 63
#define M_HASHTYPE_RSS_IPV4 129
#define M_HASHTYPE_RSS_TCP_IPV4 130
#define M_HASHTYPE_RSS_IPV6 131
#define M_HASHTYPE_RSS_TCP_IPV6 132
#define M_HASHTYPE_RSS_IPV6_EX 133
#define M_HASHTYPE_RSS_TCP_IPV6_EX 134
#define M_HASHTYPE_RSS_UDP_IPV4 135
#define M_HASHTYPE_RSS_UDP_IPV6 137
#define M_HASHTYPE_RSS_UDP_IPV6_EX 138
#define M_HASHTYPE_OPAQUE_HASH 191
#define M_HASHTYPE_CLEAR(m) M_HASHTYPE_SET(m, M_HASHTYPE_NONE)
#define M_HASHTYPE_GET(m) ((m)->m_pkthdr.rsstype)
#define M_HASHTYPE_SET(m, type) ((m)->m_pkthdr.rsstype = (type))

/* The room that protocols' headers need. */
static const int max_linkhdr __unused = 16, max_protohdr __unused = 60;

#define mtod(m, type) ((type)(m)->m_data)
#define mtodo(m, offset) ((void *)((m)->m_data + (offset)))
#define M_START(m) (((m)->m_flags & M_EXT) != 0 ? (m)->m_ext.ext_buf : (m)->m_dat)
#define M_SIZE(m) (((m)->m_flags & M_EXT) != 0 ? (int)(m)->m_ext.ext_size : MLEN)
/* No buffer is ever shared. */
#define M_WRITABLE(m) (((m)->m_flags & M_RDONLY) == 0)
#define M_LEADINGSPACE(m) (M_WRITABLE(m) ? (int)((m)->m_data - M_START(m)) : 0)
#define M_TRAILINGSPACE(m) (M_WRITABLE(m) ? M_SIZE(m) - M_LEADINGSPACE(m) - (m)->m_len : 0)
#define M_ASSERTPKTHDR(m) MPASS((m) != NULL && ((m)->m_flags & M_PKTHDR) != 0)

/* A size of 0 gives no cluster. */
struct mbuf *busdma_kit_m_get(int how, short type, int flags, int size, const char *site);
/* Returns a cluster or NULL, and gives it to the mbuf if there is one. */
void *busdma_kit_m_cljget(struct mbuf *m, int how, int size, const char *site);
struct mbuf *busdma_kit_m_free(struct mbuf *m, const char *site);
void busdma_kit_m_freem(struct mbuf *m, const char *site);
void m_extadd(struct mbuf *m, char *buf, u_int size, m_ext_free_t *release, void *arg1, void *arg2,
    int flags, int type);

/* For a driver that keeps clusters and mbufs apart until a frame has come. Each size has a type and a zone. */
int m_gettype(int size);
uma_zone_t m_getzone(int size);
/* The mbuf takes over a cluster from the type's zone. */
void m_cljset(struct mbuf *m, void *cluster, int type);
/* Makes an mbuf as new, and returns 0. It does not free a cluster that the mbuf had. */
int m_init(struct mbuf *m, int how, short type, int flags);
#define m_get_raw m_get
#define m_gethdr_raw m_gethdr
#define m_free_raw(m) ((void)m_free(m))

#define m_getjcl(how, type, flags, size) busdma_kit_m_get(how, type, flags, size, BUSDMA_SITE)
#define m_getcl(how, type, flags) m_getjcl(how, type, flags, MCLBYTES)
#define m_get(how, type) m_getjcl(how, type, 0, 0)
#define m_gethdr(how, type) m_getjcl(how, type, M_PKTHDR, 0)
#define m_get2(size, how, type, flags) ((size) > MJUMPAGESIZE ? NULL : \
	m_getjcl(how, type, flags, (size) <= MLEN ? 0 : (size) <= MCLBYTES ? MCLBYTES : MJUMPAGESIZE))
#define m_cljget(m, how, size) busdma_kit_m_cljget(m, how, size, BUSDMA_SITE)
#define m_clget(m, how) busdma_kit_m_clget(m, how, BUSDMA_SITE)
#define m_free(m) busdma_kit_m_free(m, BUSDMA_SITE)
#define m_freem(m) busdma_kit_m_freem(m, BUSDMA_SITE)
#define MGET(m, how, type) ((m) = m_get(how, type))
#define MGETHDR(m, how, type) ((m) = m_gethdr(how, type))
#define MCLGET m_clget
#define MEXTADD(m, buf, ...) m_extadd(m, (char *)(buf), __VA_ARGS__)

static inline int
busdma_kit_m_clget(struct mbuf *m, int how, const char *site)
{
	return (busdma_kit_m_cljget(m, how, MCLBYTES, site) != NULL ? M_EXT : 0);
}

u_int m_length(struct mbuf *m, struct mbuf **last);
u_int m_fixhdr(struct mbuf *m);
/* Trims from the head, or if `len` is negative, from the tail. */
void m_adj(struct mbuf *m, int len);
void m_align(struct mbuf *m, int len);
void m_cat(struct mbuf *m, struct mbuf *tail);
void m_catpkt(struct mbuf *m, struct mbuf *tail);
/* The mbuf that has the chain's byte at `offset`, and its place there; or NULL. The chain's end counts. */
struct mbuf *m_getptr(struct mbuf *m, int offset, int *place);
/* Calls `visit` on each piece of those bytes, until it returns other than 0. */
int m_apply(struct mbuf *m, int offset, int len, int (*visit)(void *arg, void *bytes, u_int len), void *arg);
void m_copydata(const struct mbuf *m, int offset, int len, caddr_t to);
void m_move_pkthdr(struct mbuf *to, struct mbuf *from);
int m_dup_pkthdr(struct mbuf *to, const struct mbuf *from, int how);
#define M_ALIGN m_align
#define MH_ALIGN m_align
#define M_MOVE_PKTHDR m_move_pkthdr

int busdma_kit_m_append(struct mbuf *m, int len, c_caddr_t from, const char *site);
struct mbuf *busdma_kit_m_devget(char *from, int len, int offset, struct ifnet *ifp,
    void (*copy)(char *from, caddr_t to, u_int len), const char *site);
/* Writes over the chain's bytes. It lengthens the chain if it must, with zeros in any gap, as far as it can. */
void busdma_kit_m_copyback(struct mbuf *m, int offset, int len, c_caddr_t from, const char *site);
/* These two copy the bytes. */
#define M_COPYALL 1000000000
struct mbuf *busdma_kit_m_copym(const struct mbuf *m, int offset, int len, int how, const char *site);
struct mbuf *busdma_kit_m_dup(const struct mbuf *m, int how, const char *site);
/* Adds empty mbufs with room for `len` bytes to the chain, which may be NULL, and returns that. */
struct mbuf *busdma_kit_m_getm(struct mbuf *m, int len, int how, short type, int flags, const char *site);
/* These three leave the chain's bytes alone if they fail. The first returns what follows `len` bytes. */
struct mbuf *busdma_kit_m_split(struct mbuf *m, int len, int how, const char *site);
struct mbuf *busdma_kit_m_defrag(struct mbuf *m, int how, const char *site);
struct mbuf *busdma_kit_m_collapse(struct mbuf *m, int how, int most, const char *site);
/* These two free the chain if they fail. */
struct mbuf *busdma_kit_m_pullup(struct mbuf *m, int len, const char *site);
struct mbuf *busdma_kit_m_prepend(struct mbuf *m, int len, int how, const char *site);

#define m_append(...) busdma_kit_m_append(__VA_ARGS__, BUSDMA_SITE)
#define m_copyback(...) busdma_kit_m_copyback(__VA_ARGS__, BUSDMA_SITE)
#define m_copym(...) busdma_kit_m_copym(__VA_ARGS__, BUSDMA_SITE)
#define m_copypacket(m, how) m_copym(m, 0, M_COPYALL, how)
#define m_devget(...) busdma_kit_m_devget(__VA_ARGS__, BUSDMA_SITE)
#define m_dup(...) busdma_kit_m_dup(__VA_ARGS__, BUSDMA_SITE)
#define m_getm2(...) busdma_kit_m_getm(__VA_ARGS__, BUSDMA_SITE)
#define m_getm(m, len, how, type) m_getm2(m, len, how, type, M_PKTHDR)
#define m_split(...) busdma_kit_m_split(__VA_ARGS__, BUSDMA_SITE)
#define m_defrag(...) busdma_kit_m_defrag(__VA_ARGS__, BUSDMA_SITE)
#define m_collapse(...) busdma_kit_m_collapse(__VA_ARGS__, BUSDMA_SITE)
#define m_pullup(...) busdma_kit_m_pullup(__VA_ARGS__, BUSDMA_SITE)
#define M_PREPEND(m, len, how) ((m) = busdma_kit_m_prepend(m, len, how, BUSDMA_SITE))

/* A queue of packets, with no lock of its own. A limit of 0 is none. */
struct mbufq {
	struct mbuf *mq_first, *mq_last;
	int mq_len, mq_maxlen;
};

#define mbufq_init(queue, limit) ((void)(*(queue) = (struct mbufq){ .mq_maxlen = (limit) }))
#define mbufq_first(queue) ((queue)->mq_first)
#define mbufq_last(queue) ((queue)->mq_last)
#define mbufq_len(queue) ((queue)->mq_len)
#define mbufq_empty(queue) (mbufq_len(queue) == 0)
bool mbufq_full(const struct mbufq *queue);
/* 0; or ENOBUFS, and the caller keeps the packet. */
int mbufq_enqueue(struct mbufq *queue, struct mbuf *m);
void mbufq_prepend(struct mbufq *queue, struct mbuf *m);
struct mbuf *mbufq_dequeue(struct mbufq *queue);
/* Each empties the queue. The first returns its packets, and the second frees them. */
struct mbuf *mbufq_flush(struct mbufq *queue);
void mbufq_drain(struct mbufq *queue);

#endif
