/* bpf(9) is accepted, and ignored: nothing ever listens. */
#ifndef BUSDMA_KIT_NET_BPF_H
#define BUSDMA_KIT_NET_BPF_H

#define BPF_MTAP(ifp, m) ((void)(ifp), (void)(m))
#define BPF_TAP(ifp, bytes, len) ((void)(ifp), (void)(bytes), (void)(len))
#define ETHER_BPF_MTAP BPF_MTAP
#define bpf_mtap_if BPF_MTAP
#define ether_bpf_mtap_if BPF_MTAP
#define if_bpfmtap BPF_MTAP
#define if_etherbpfmtap BPF_MTAP

#endif
