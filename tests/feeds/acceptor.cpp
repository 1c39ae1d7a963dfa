// A market data venue on the QuickFIX engine. It prints every message that QuickFIX accepts, and takes
// commands on standard input. Its settings file is its one argument.
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <iostream>

#include <quickfix/Application.h>
#include <quickfix/Session.h>
#include <quickfix/SocketAcceptor.h>

// QuickFIX 1.15 has no setting for the address, and would listen on all of them.
extern "C" int bind(int socket, const sockaddr* address, socklen_t) noexcept {
  sockaddr_in loopback = *reinterpret_cast<const sockaddr_in*>(address);
  loopback.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  return syscall(SYS_bind, socket, &loopback, sizeof loopback);
}

const FIX::SessionID desk("FIX.4.4", "VENUE", "DESK");

FIX::Message message(const char* type) {
  FIX::Message made;
  made.getHeader().setField(35, type);
  return made;
}

void addEntry(FIX::Message& to, int firstTag, std::initializer_list<std::pair<int, std::string>> fields) {
  FIX::Group entry(268, firstTag);
  entry.setField(272, "20240102");
  entry.setField(273, "10:00:00.000");
  for (auto& field : fields) entry.setField(field.first, field.second);
  to.addGroup(entry);
}

struct Venue : FIX::NullApplication {
  std::string last = "100";

  void fromAdmin(const FIX::Message& in, const FIX::SessionID&) throw(FIX::RejectLogon) override {
    std::cout << in.toString() << std::endl;
    if (in.getHeader().getField(35) == "A" && in.getField(554) != "s3cret") throw FIX::RejectLogon("wrong password");
  }

  void fromApp(const FIX::Message& in, const FIX::SessionID&) throw() override {
    std::cout << in.toString() << std::endl;
    if (in.getField(263) != "1") return;
    std::string symbol = in.getGroupRef(1, 146).getField(55);
    FIX::Message out = message(symbol == "MBG" ? "Y" : "W");
    out.setField(262, in.getField(262));
    if (symbol == "MBG") {
      out.setField(58, "not listed here");
    } else if (symbol == "EUR/USD") {
      out.setField(55, symbol);
      addEntry(out, 269, {{269, "0"}, {270, "1.1"}});
      addEntry(out, 269, {{269, "1"}, {270, "1.2"}});
    } else {
      out.setField(55, symbol);
      addEntry(out, 269, {{269, "2"}, {270, last}});
    }
    FIX::Session::sendToTarget(out, desk);
  }
};

int main(int, char** arguments) {
  Venue venue;
  FIX::MemoryStoreFactory store;
  FIX::SocketAcceptor acceptor(venue, store, FIX::SessionSettings(arguments[1]));
  acceptor.start();
  FIX::Session& session = *FIX::Session::lookupSession(desk);
  for (std::string command, value; std::cin >> command >> value;) {
    FIX::Message out = message(command == "test" ? "1" : "X");
    if (command == "lose") {  // a trade whose message never arrives
      venue.last = value;
      session.setNextSenderMsgSeqNum(session.getExpectedSenderNum() + 1);
      out = message("0");
    } else if (command == "forget") {  // so that QuickFIX asks for a resend
      session.setNextTargetMsgSeqNum(session.getExpectedTargetNum() - std::stoi(value));
      continue;
    } else if (command == "test") {
      out.setField(112, value);
    } else if (command == "bid") {
      addEntry(out, 279, {{279, "1"}, {269, "0"}, {55, "EUR/USD"}, {270, value}});
    } else {
      addEntry(out, 279, {{279, "0"}, {269, "2"}, {55, "AAPL"}, {270, venue.last = value}});
    }
    session.send(out);
  }
  _exit(0);
}
